"""Whether a job fits in one piece or in slabs, and if not, which options would make it fit."""

import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import psutil

from ..backends.cuda.memory import check_limits
from ..backends.selection import available_cores, choose_device
from ..core.communicator import Communicator
from ..core.errors import InputError, NoRoomError
from ..core.messages import muted
from ..core.options import Changes
from ..distributed.slab_plans import OVERLAP, slab_plan
from ..model.geometry import Geometry, Grid, Orbit
from ..model.settings import Settings
from ..plan.method import Method
from ..plan.plan import Plan
from .available import available_bytes
from .cuts import Cutting
from .memory import PROGRAM_BYTES, Holdings, Peak, peak_memory, streaming_bytes

Planner = Callable[[Changes], tuple[Plan, Holdings]]
"""Plans the job with these options changed."""
Speller = Callable[[Changes], str]

_PLANNING_BYTES_A_COLUMN = 40
_FEWEST_VOLUMES = 6  # That any solver holds.
_QUICK_COLUMNS = 5e6  # Planning on more takes over a second.
_COARSER = (2, 3, 4, 6, 8, 12, 16, 32, 64, 256, 1024)


def size_words(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"


@dataclass(frozen=True)
class Demand:
    """On one memory, by all the ranks that share it."""

    needed: int
    room: int
    place: str
    at_least: bool = False
    on_gpu: bool = False

    @property
    def excess(self) -> float:
        return self.needed / max(self.room, 1)

    def __str__(self) -> str:
        needed = "over " * self.at_least + size_words(self.needed)
        return f"the job needs {needed} of memory, and {self.place} leaves it {size_words(self.room)}"


@dataclass(frozen=True)
class Forecast:
    plan: Plan
    demand: Demand
    peak: Peak
    """With ``demand``, of the slab that is hardest to fit."""
    slabs: list[range] | None = None
    """The slices of those that are still to solve. None for one piece."""
    in_one_piece: Demand | None = None


class Budget:
    """The memory that the ranks' machines and GPUs have for a job."""

    def __init__(
        self,
        communicator: Communicator,
        held_bytes: int = 0,
        joins: bool = True,
        threads: int | None = None,
        memory_gb: float | None = None,
    ) -> None:
        """``held_bytes`` of the job's arrays are in this process's memory already.
        ``joins`` says that the volume is returned as one array. ``memory_gb`` is the user's limit."""
        self._communicator, self._host, self._joins = communicator, platform.node(), joins
        held = held_bytes + min(psutil.Process().memory_info().rss - held_bytes, PROGRAM_BYTES)
        members = communicator.gather((self._host, held))
        room, self._bound = available_bytes(threads=threads or available_cores())
        self.room = room + sum(held for host, held in members if host == self._host)
        if memory_gb and 1e9 * memory_gb < self.room:
            self.room, self._bound = int(1e9 * memory_gb), "the setting memory"

    def _worst(self, host: int, device: int = 0, gpu: Any = None) -> Demand:
        members = self._communicator.gather((self._host, gpu, host, device))
        here = [member for member in members if member[0] == self._host]
        place = self._bound if len(here) == len(members) else f"{self._bound} ({self._host})"
        demands = [Demand(sum(member[2] for member in here), self.room, place)]
        if device:
            from ..backends.cuda.device import free_bytes

            needed = sum(member[3] for member in here if member[1] == gpu)
            demands.append(Demand(needed, free_bytes(gpu), f"the GPU {gpu}", on_gpu=True))
        return max(
            (each for part in self._communicator.gather(demands) for each in part),
            key=lambda each: each.excess,
        )

    def weigh(self, plan: Plan, holdings: Holdings) -> tuple[Demand, Peak]:
        """The demand that is hardest to meet, and this process's peak."""
        peak = peak_memory(plan, holdings, self._communicator, self._joins)
        return self._worst(peak.host, peak.least_device, plan.device), peak

    def weigh_grid(self, grid: Grid, geometry: Geometry, settings: Settings) -> Demand:
        """What it takes just to plan on this grid, to return it, and to solve one slice of it."""
        columns, communicator = grid.shape[1] * grid.shape[2], self._communicator
        least = _PLANNING_BYTES_A_COLUMN * columns
        # Unless the grid is vast, a whole plan is quick, and its figure is the better one to give.
        if columns > _QUICK_COLUMNS:
            least = max(least, 4 * grid.size * self._joins * communicator.is_root)
            if (
                Method.of(settings).iterative
                and choose_device(settings.device, 1, settings.projector).kind == "cpu"
            ):
                overlap = int(OVERLAP * max(Orbit.of(geometry).pixel_at_axis[0] / grid.voxel_size[0], 1))
                slices = min(grid.shape[0], 1 + 2 * overlap) // communicator.size
                least = max(least, 4 * _FEWEST_VOLUMES * slices * columns)
        return replace(self._worst(least), at_least=True)

    def forecast(self, plan: Plan, holdings: Holdings, cutting: Cutting) -> Forecast:
        """In one piece if that fits, and is not ruled out."""
        if plan.device.kind == "cuda":
            check_limits(plan.geometry, plan.domain.grid)
        whole = Forecast(plan, *self.weigh(plan, holdings))
        if not cutting.in_slabs and (whole.demand.excess <= 1 or cutting.count == 1):
            return whole
        sliced = replace(self.in_slabs(plan, holdings, cutting), in_one_piece=whole.demand)
        return sliced if cutting.in_slabs or sliced.demand.excess < whole.demand.excess else whole

    def in_slabs(self, plan: Plan, holdings: Holdings, cutting: Cutting) -> Forecast:
        @cache
        def weighed(slices: range) -> tuple[Demand, Peak]:
            slab = slab_plan(plan, slices, self._communicator.size)
            return self.weigh(slab, holdings.of_slab(slab, self._communicator.size))

        slabs = cutting.slabs(plan.grid.shape[0], lambda slices: weighed(slices)[0].excess)
        demand, peak = max(map(weighed, slabs or [range(1)]), key=lambda each: each[0].excess)
        before = streaming_bytes(plan.orbit.geometry) + holdings.modelling_bytes if holdings.expendable else 0
        demand = max(demand, self._worst(before), key=lambda each: each.excess)
        return Forecast(plan, demand, replace(peak, host=max(peak.host, before)), slabs)

    def admit(
        self,
        grid: Grid,
        geometry: Geometry,
        settings: Settings,
        planner: Planner,
        spell: Speller,
        can_bin: bool,
        cutting: Cutting,
    ) -> Forecast:
        """Plan a job on this grid, unless it cannot run."""
        self._require(grid, self.weigh_grid(grid, geometry, settings), planner, spell, can_bin)
        plan, holdings = planner({})
        forecast = self.forecast(plan, holdings, cutting)
        if forecast.demand.excess > 1 and cutting.count:
            free = self.forecast(plan, holdings, replace(cutting, count=None))
            if free.demand.excess <= 1:
                cause = f"with {spell({'slabs': cutting.count})}, {forecast.demand}"
                raise NoRoomError(f"{cause}. Leave that out.", cause)
            forecast = free
        self._require(grid, forecast.demand, planner, spell, can_bin, forecast.in_one_piece)
        return forecast

    def _require(
        self,
        grid: Grid,
        demand: Demand,
        planner: Planner,
        spell: Speller,
        can_bin: bool,
        whole: Demand | None = None,
    ) -> None:
        """Refuse a demand that cannot be met, with a coarser and a shorter grid that were found to fit."""
        if demand.excess <= 1:
            return
        excess = max((whole or demand).excess, 4 * grid.size / max(self.room, 1))
        with muted():
            found = [
                next((changes for changes in candidates if self._fits(changes, planner)), None)
                for candidates in (_coarser(grid, excess, can_bin), _shorter(grid, excess))
            ]
        ways = "".join(f"\n  {spell(changes)}" for changes in found if changes)
        other = "Use the device cpu" if demand.on_gpu else "Free some memory"
        if self._joins and 4 * grid.size > self.room / 2:
            other = "Use the command, which never holds the whole volume"
        cause = "even in slabs, " * bool(whole) + str(demand)
        advice = f"{other}, or share the job among more machines or GPUs with mpi."
        raise NoRoomError(
            f"{cause}. {advice}" + f" Or give one of these, which fit:{ways}" * bool(ways), cause
        )

    def _fits(self, changes: Changes, planner: Planner) -> bool:
        grid = Grid(changes["shape"], changes["voxel_size"])
        if (
            grid.size / grid.shape[0] > _QUICK_COLUMNS
            or self._worst(8 * grid.size * self._communicator.is_root).excess > 1
        ):
            return False
        try:
            return self.weigh(*planner(changes))[0].excess <= 1
        except InputError:  # Such as a bin wider than the detector.
            return False


def _on_grid(shape: Any, voxel_size: Any, grid: Grid) -> Changes:
    size, center = (tuple(float(f"{value:.5g}") for value in values) for values in (voxel_size, grid.center))
    return {"shape": tuple(map(int, shape)), "voxel_size": size, "center": center}


def _coarser(grid: Grid, excess: float, can_bin: bool) -> Iterator[Changes]:
    for factor in (factor for factor in _COARSER if 2 * factor**3 >= excess):
        changes = _on_grid(-(-np.array(grid.shape) // factor), np.multiply(grid.voxel_size, factor), grid)
        yield changes
        if can_bin:
            yield changes | {"bin": factor}


def _shorter(grid: Grid, excess: float) -> Iterator[Changes]:
    slices = int(grid.shape[0] / excess)
    for _ in range(5):
        if slices:
            yield _on_grid((slices, *grid.shape[1:]), grid.voxel_size, grid)
        slices //= 2
