"""Solving a plan slab by slab, and joining what the slabs give."""

import re
import signal
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from itertools import groupby
from typing import Any

import numpy as np

from ..checkpoints.slab_folder import VOLUME, SlabFolder
from ..core.communicator import Communicator
from ..core.errors import RunError
from ..core.messages import Transcript, held_back, note, progress, warn
from ..distributed.partition import place
from ..distributed.resources import share_of
from ..distributed.slab_plans import slab_plan
from ..estimate.available import release_memory
from ..model.result import PassRecord, Result
from ..model.scan import Scan
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan
from .passes import Callback, solved


class SlabsStoppedError(RunError):
    def __init__(self, number: signal.Signals, folder: SlabFolder) -> None:
        super().__init__(f"{number.name} stopped the run. Give --resume to go on from {folder.path}.")
        self.signal = number


def solve_in_slabs(
    source: HeldScan | Scan,
    whole: Plan,
    slabs: Sequence[range],
    communicator: Communicator,
    folder: SlabFolder | None,
    kind: str = VOLUME,
    callback: Callback | None = None,
    residual: bool = False,
) -> Result:
    """Solve these slabs, which follow the folder's finished ones. Without a folder they fill an array."""
    grid, is_root = whole.grid, communicator.is_root
    volume: Any = np.empty(grid.shape, np.float32) if is_root and not folder else None
    accounts = [slab.numbers for slab in folder.finished[kind]] if folder else []
    count = len(accounts) + len(slabs)
    for slices in slabs:
        progress("Slabs", len(accounts), count)
        note(f"Slab {len(accounts) + 1} of {count}: slices {slices[0]} to {slices[-1]}.", passing=True)
        release_memory()
        plan = slab_plan(whole, slices, communicator.size)
        checkpoints = folder.checkpoints(slices) if folder and kind == VOLUME else None
        # The middle of the volume is where one piece is examined too.
        examined = residual if grid.shape[0] // 2 in slices else None
        with (
            checkpoints or nullcontext(),
            held_back(in_passing=True) as heard,
            solved(
                _read(source, plan, communicator),
                replace(plan, rays=(slice(None), slice(None))),
                callback=callback,
                residual=examined,
                checkpoints=checkpoints,
            ) as (result, execution),
        ):
            if not (checkpoints and checkpoints.stopped_by):
                accounts.append(_account(slices, result, heard))
                pieces = communicator.collect(execution.returned_pieces())
                if folder and is_root:
                    folder.keep(kind, slices, plan.grid, accounts[-1], pieces)
                for part, piece in pieces:
                    volume[place(slices)][part] = piece
                if checkpoints:
                    checkpoints.conclude()
        del execution, result
        if folder and checkpoints and checkpoints.stopped_by:
            raise SlabsStoppedError(checkpoints.stopped_by, folder)
    progress("Slabs", count, count)
    _say_once(accounts)
    middle = next(each for each in accounts if grid.shape[0] // 2 in range(*each["slices"]))
    return Result(
        volume=folder.volume(kind, grid) if folder and is_root else volume,
        grid=grid,
        history=_joined_history([each["history"] for each in accounts]),
        mu_water=whole.mu_water,
        settings=whole.resolved_settings(),
        metadata=source.metadata,
        residual=None if middle["residual"] is None else np.array(middle["residual"], np.float32),
        residual_over_noise=middle["residual_over_noise"],
    )


def _read(source: HeldScan | Scan, plan: Plan, communicator: Communicator) -> HeldScan:
    """This process's share of a slab's rays, in arrays of its own."""
    share = share_of(plan.orbit.geometry, slice(None), communicator)
    views, rows = plan.rays
    return HeldScan(source.read(np.arange(views.start, views.stop)[share.held], rows), share, expendable=True)


def _account(slices: range, result: Result, heard: Transcript) -> dict[str, Any]:
    return {
        "slices": [slices.start, slices.stop],
        "history": [asdict(record) for record in result.history],
        "warnings": heard.warnings,
        "residual": result.residual,
        "residual_over_noise": result.residual_over_noise,
    }


def _say_once(accounts: Sequence[dict[str, Any]]) -> None:
    """Warnings that differ only in their figures are one."""
    if (passes := sorted({len(each["history"]) for each in accounts}))[-1]:
        note(f"The slabs took {' to '.join(map(str, sorted({passes[0], passes[-1]})))} passes.")
    said = [
        (re.sub(r"[\d.]+", "", text), each["slices"], text) for each in accounts for text in each["warnings"]
    ]
    for _, alike in groupby(sorted(said), key=lambda each: each[0]):
        (_, (first, end), text), *more = alike
        others = f", and in {len(more)} more slab{'s' * (len(more) > 1)}" * bool(more)
        warn(f"In the slices {first} to {end - 1}{others}: {text}")


def _joined_history(histories: Sequence[Sequence[dict[str, Any]]]) -> tuple[PassRecord, ...]:
    """Each pass as the slab that changed most in it, with the time of all. Costs overlap, so none is kept."""
    records = []
    for number in range(max(map(len, histories))):
        worst = max(
            (each[number] for each in histories if len(each) > number), key=lambda one: one["change_hu"]
        )
        seconds = sum(each[: number + 1][-1]["seconds"] for each in histories if each)
        records.append(replace(PassRecord(**worst), seconds=seconds, cost=None))
    return tuple(records)
