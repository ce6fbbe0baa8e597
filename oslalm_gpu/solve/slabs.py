"""The one loop from a plan to its volume. A job in one piece is one slab, and a preview a thin one."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..checkpoints.job_identity import scan_fingerprint, settings_identity
from ..checkpoints.store import Store
from ..core.communicator import ALONE, Communicator
from ..core.messages import Transcript, held_back, note, progress
from ..distributed.partition import place
from ..distributed.resources import share_of
from ..distributed.slab_plans import slab_plan
from ..estimate.available import release_memory
from ..model.result import Result
from ..plan.plan import Plan
from ..sources.cache import Cache
from ..sources.shared import SharedSource
from ..sources.source import ALL, Selection, Source
from .accounts import account_of, joined_history, note_offsets, say_once
from .execution import Execution
from .passes import Callback, make_passes
from .residual import examine_residual


def solve(
    whole: Plan,
    source: Source,
    slabs: Sequence[range] | None = None,
    communicator: Communicator = ALONE,
    *,
    store: Store | None = None,
    callback: Callback | None = None,
    on_device: bool = False,
    residual: bool = False,
) -> Result:
    """Solve these neighbouring slabs of the plan's grid, or by default all of it in one piece.

    The slabs follow those that the ``store`` has finished, and go there too. The result covers them all,
    and its volume is the root's alone. Its ``residual`` is kept on request.
    """
    in_slabs, todo = slabs is not None, [range(whole.grid.shape[0])] if slabs is None else slabs
    shelf = store.shelf(in_slabs) if store else None
    accounts = shelf.accounts() if shelf else []
    count, volume = len(accounts) + len(todo), None
    covered = range(0 if accounts else todo[0].start, todo[-1].stop if todo else whole.grid.shape[0])
    middle = covered[len(covered) // 2]
    for slices in todo:
        with ExitStack() as stack:
            plan, heard = whole, Transcript()
            if in_slabs:
                progress("Slabs", len(accounts), count)
                note(
                    f"Slab {len(accounts) + 1} of {count}: slices {slices[0]} to {slices[-1]}.", passing=True
                )
                release_memory()
                plan = slab_plan(whole, slices, communicator.size)
                heard = stack.enter_context(held_back(in_passing=True))
            rays, plan = _rays_of(source, plan, communicator)
            checkpoint = (
                store.checkpoint(slices if in_slabs else None) if store and plan.method.iterative else None
            )
            fingerprint = scan_fingerprint(SharedSource(rays, rays.share)) if checkpoint else {}
            execution = stack.enter_context(closing(Execution(rays, plan)))
            if checkpoint:
                checkpoint.identify(fingerprint | settings_identity(plan, execution.given.arrays), plan)
            execution.begin(checkpoint.saved if checkpoint else None)
            history = make_passes(execution, callback, on_device and not in_slabs, checkpoint)
            if store and in_slabs:
                store.stop_if_asked()
            misfit = examine_residual(execution, residual) if middle in slices else (None, None)
            accounts.append(account_of(slices, history, heard.warnings, *misfit, execution.offset_variance()))
            execution.keep_image_only()
            if shelf:
                shelf.keep(slices, plan.grid, accounts[-1], communicator.collect(execution.returned_pieces()))
            elif len(slices) == len(covered):
                volume = execution.volume(on_device and not in_slabs)
            else:
                volume = _added(volume, execution, place(slices, covered.start), len(covered))
            if store and in_slabs:
                store.end_slab(checkpoint)
        del execution, rays
    if in_slabs:
        progress("Slabs", count, count)
        say_once(accounts)
    note_offsets(accounts)
    examined = next(each for each in accounts if middle in range(*each["slices"]))
    grid = whole.grid if len(covered) == whole.grid.shape[0] else whole.grid[place(covered)]
    return Result(
        volume=shelf.volume(grid) if shelf else volume,
        grid=grid,
        history=joined_history(accounts) if in_slabs else history,
        mu_water=whole.mu_water,
        settings=whole.resolved_settings(),
        metadata=source.metadata,
        residual=None if examined["residual"] is None else np.asarray(examined["residual"], np.float32),
        residual_over_noise=examined["residual_over_noise"],
    )


def _rays_of(source: Source, plan: Plan, communicator: Communicator) -> tuple[Cache, Plan]:
    """This process's share of the plan's rays in memory, and the plan that counts within them."""
    if isinstance(source, Cache) and not plan.whole:
        return source, plan
    rays = Selection(source, *plan.rays)
    return Cache.of(rays, share_of(rays.geometry, ALL, communicator)), replace(plan, rays=(ALL, ALL))


def _added(volume: Any, execution: Execution, slices: slice, count: int) -> Any:
    """The root's array of so many slices, with this slab in it."""
    if volume is None and execution.communicator.is_root:
        volume = np.empty((count, *execution.plan.grid.shape[1:]), np.float32)
    for part, piece in execution.communicator.collect(execution.returned_pieces()):
        volume[slices][part] = piece
    return volume
