"""The back projections that are the transpose of ASTRA's forward projection, and the choice among them."""

from ...core.errors import InputError
from ..marching import Marching
from . import memory, tables
from .astra_calls import AstraCalls
from .batch import CudaBatch
from .gpu import DeviceArray, Gpu, Launch
from .sources import constant
from .volume import DeviceVolume


class Gather:
    """Our kernels, in which each voxel gathers its rays. They scale p by the rays' lengths first."""

    def __init__(self, gpu: Gpu, marching: Marching, wanted: DeviceArray) -> None:
        """``available`` is False for a curved detector that is not upright."""
        self._gpu, self._wanted = gpu, wanted
        self._arc: tuple[DeviceArray, ...] = ()
        self._bend: tuple[float, ...] = ()
        if (table := tables.walk_views(marching)) is not None:
            places, bend = tables.arc(marching.geometry)
            self._arc, self._bend = (gpu.put(places),), (bend,)
            self._lengths, self.kernel, self._depth = "upright_lengths", "upright_transpose", "WALK_DEPTH"
        elif not marching.geometry.curvature_radius:
            table = tables.flat_views(marching)
            self._lengths, self.kernel, self._depth = "ray_lengths", "flat_transpose", "COLUMN_DEPTH"
        self.available = table is not None
        self._table = None if table is None else gpu.put(table)

    def __call__(self, batch: CudaBatch, volume: DeviceVolume, add: bool) -> None:
        gpu, out, (first, end) = self._gpu, volume.array, batch.slices
        (_, ny, nx), (rows, views, columns) = out.shape, batch.p.shape
        if not add:
            gpu.clear(out[:first])
            gpu.clear(out[end:])
        rays = batch.p, self._table, batch.grouped_views, views, rows, columns, *self._arc
        gpu.run(self._lengths, Launch.strided(batch.p.size), *rays)
        depth = memory.launch_depth(ny * nx * views, constant(self._depth))
        for start in range(first, end, depth):
            stop = min(start + depth, end)
            voxels = out, int(add), self._wanted, start, stop, ny, nx
            gpu.run(
                self.kernel, Launch.tiled((stop - start, ny, nx), self._depth), *voxels, *rays, *self._bend
            )


class Transpose:
    """Where both ours and ASTRA's apply, the first batch of each size, within a factor of 2, times them."""

    def __init__(
        self, gpu: Gpu, astra: AstraCalls, marching: Marching, wanted: DeviceArray, choice: str
    ) -> None:
        self._gpu, self._astra, self._gather = gpu, astra, Gather(gpu, marching, wanted)
        applies = {"gather": self._gather.available, "astra": bool(marching.geometry.curvature_radius)}
        self._ways = [name for name in applies if applies[name] and choice in (name, "auto")]
        if not self._ways:
            kind = "a flat detector" if choice == "astra" else "a curved detector that is not upright"
            raise InputError(f"the back projector {choice} does not take {kind}. Leave back_projector out.")
        self._faster: dict[int, str] = {}

    def __call__(self, batch: CudaBatch, out: DeviceVolume, add: bool) -> None:
        size = len(batch.views).bit_length()
        if len(self._ways) == 1 or size in self._faster or add or not batch.slabs:
            way = self._faster.get(size, self._ways[0])
            (self._gather if way == "gather" else self._scatter)(batch, out, add)
            return
        self._gpu.kernel(self._gather.kernel)  # Compiling is not to be timed.
        theirs = self._gpu.seconds(lambda: self._scatter(batch, out, False))  # It leaves p as it is.
        ours = self._gpu.seconds(lambda: self._gather(batch, out, False))
        self._faster[size] = "astra" if theirs < ours else "gather"

    def _scatter(self, batch: CudaBatch, out: DeviceVolume, add: bool) -> None:
        if not add:
            self._gpu.clear(out.array)
        for slab in batch.slabs:
            self._astra.back(out, slab, batch.p)
