"""Derivatives of every order for a linear map, of which all that is known is its transpose."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.errors import InputError
from .arrays import beside, untraced


@dataclass(frozen=True)
class Space:
    name: str
    axes: str
    shape: tuple[int, int, int]


@dataclass(frozen=True)
class LinearMap:
    """``apply`` and ``apply_transposed`` take and give one float32 tensor of three axes."""

    apply: Callable[[Tensor], Tensor]
    apply_transposed: Callable[[Tensor], Tensor]
    domain: Space
    range: Space
    device: str

    @property
    def T(self) -> "LinearMap":
        return LinearMap(self.apply_transposed, self.apply, self.range, self.domain, self.device)

    def __call__(self, given: Tensor) -> Tensor:
        space = self.domain
        if not isinstance(given, Tensor):
            raise InputError(
                f"an Operator takes tensors, and got a {type(given).__name__}; use torch.as_tensor."
            )
        if given.is_complex():
            raise InputError(f"{space.name} holds {given.dtype} values; give real numbers.")
        if tuple(given.shape[-3:]) != space.shape:
            raise InputError(
                f"{space.name} has shape {tuple(given.shape)}, but it must end in {space.shape}; "
                f"order its axes as (…, {space.axes})."
            )
        out: Tensor = untraced(lambda: _Applied.apply(given.float(), self))
        return out.double() if given.dtype == torch.float64 else out

    def on_batch(self, batch: Tensor) -> Tensor:
        items, leading = batch.reshape(-1, *self.domain.shape), batch.shape[:-3]
        with beside(batch, self.device):
            # PyTorch must own a GPU's memory, or its record_stream could not protect it.
            if len(items) == 1 and batch.is_cpu:
                return self.apply(items[0]).reshape(*leading, *self.range.shape).detach()
            out = batch.new_empty((*leading, *self.range.shape))
            for item, place in zip(items, out.view(-1, *self.range.shape), strict=True):
                place.copy_(self.apply(item))
            return out


class _Applied(torch.autograd.Function):
    """Its derivatives are this function again, so they have derivatives too. It saves no tensor."""

    @staticmethod
    def forward(batch: Tensor, linear: LinearMap) -> Tensor:
        return linear.on_batch(batch)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.linear = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.linear.T(gradients[0]), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return ctx.linear(tangents[0])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], *args: Any) -> tuple[Tensor, int]:
        batch, linear = args
        return linear(batch.movedim(in_dims[0], 0)), 0
