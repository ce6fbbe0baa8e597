"""Makes PyTorch's CPU tensors pass for CUDA tensors on the stand-ins' machine."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch

from .fake_cupy import Device, DeviceArray


@contextmanager
def tensors_on(machine, gpu=0, stream=0):
    """Within this, every tensor is on this GPU, and PyTorch's current stream there has this handle."""
    as_array = torch.Tensor.numpy

    def export(tensor):
        assert machine.current == gpu, "PyTorch exports only from its current device"
        return DeviceArray(machine, as_array(tensor), gpu).__dlpack__

    def refuse(*_, **__):
        raise AssertionError("a tensor has left the GPU")

    def current_stream():
        return SimpleNamespace(cuda_stream=stream if machine.current == gpu else 0)

    with pytest.MonkeyPatch.context() as patch:
        members = dict.fromkeys(("numpy", "cpu", "__array__"), refuse) | {
            "is_cpu": False,
            "is_cuda": True,
            "get_device": lambda _: gpu,
            "__dlpack_device__": lambda _: (2, gpu),
            "__dlpack__": property(export),
        }
        for name, member in members.items():
            patch.setattr(torch.Tensor, name, member)
        patch.setattr(torch, "from_dlpack", lambda array: torch.from_numpy(array.memory))
        patch.setattr(torch.cuda, "device", lambda index: Device(machine, index))
        patch.setattr(torch.cuda, "current_stream", current_stream)
        yield
