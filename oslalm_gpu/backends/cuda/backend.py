"""The CUDA back end."""

import numpy as np

from ...model.geometry import Geometry
from ..interface import Device, Domain
from .gpu import Gpu, Sums
from .images import CudaImages
from .memory import check_limits
from .rays import CudaRays


class CudaBackend:
    def __init__(self, device: Device, geometry: Geometry, domain: Domain) -> None:
        check_limits(geometry, domain.grid)
        self.gpu = Gpu(device.index)
        sums = Sums(self.gpu, domain.grid.shape)
        columns = np.ones(domain.grid.shape[1:], bool) if domain.columns is None else domain.columns
        wanted = self.gpu.put(columns, np.uint8)
        self.images = CudaImages(self.gpu, sums, domain.grid, wanted)
        self.rays = CudaRays(self.gpu, sums, geometry, domain, wanted, device.back_projector)

    def close(self) -> None:
        self.rays.close()
