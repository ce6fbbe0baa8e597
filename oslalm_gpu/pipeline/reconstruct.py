"""``reconstruct``: a job, called from Python."""

import os
import signal
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np

from ..checkpoints.store import StoppedError, Store
from ..core.errors import InputError
from ..core.keywords import with_keywords
from ..core.messages import listening
from ..core.options import check_names
from ..core.terminal import open_terminal
from ..distributed.mpi import open_communicator
from ..io.files.destinations import check_place
from ..io.options import ReadOptions
from ..io.volumes.stored import StoredVolume
from ..model.geometry import Grid
from ..model.result import Result
from ..model.scan import Scan
from ..model.settings import JobOptions, Settings
from ..prepare.options import Corrections
from ..solve.passes import Callback
from .job import Job
from .keywords import ReconstructKeywords
from .workspace import Workspace


@overload
def reconstruct(
    scan: Scan | str | os.PathLike[str],
    grid: Grid | None = None,
    *,
    callback: Callback | None = None,
    on_device: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    dry_run: Literal[False] = False,
    **options: Unpack[ReconstructKeywords],
) -> Result: ...


@overload
def reconstruct(
    scan: Scan | str | os.PathLike[str],
    grid: Grid | None = None,
    *,
    dry_run: Literal[True],
    **options: Unpack[ReconstructKeywords],
) -> dict[str, Any]: ...


@with_keywords(Settings, JobOptions, ReadOptions, Corrections)
def reconstruct(
    scan: Scan | str | os.PathLike[str],
    grid: Grid | None = None,
    *,
    callback: Callback | None = None,
    on_device: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result | dict[str, Any]:
    """Reconstruct a scan. Every keyword has a default that is chosen from the scan.

    Args:
        scan: A path, or a ``Scan``, which is taken as it is. Given a path, this does what the command does:
            it reads and corrects only the rays that the grid needs, and takes ``read_scan``'s keywords too.
        grid: The voxels to return, in place of the keywords ``shape``, ``voxel_size`` and ``center``.
        callback: After each pass, ``callback(record, volume)`` gets the ``PassRecord`` and a function that
            returns the current volume. It ends the run by returning True. In slabs, it sees each in turn.
        on_device: Leave a GPU's volume there, as a CuPy array. Slabs are joined on the host all the same.
        overwrite: Let a fresh run replace an earlier run's ``checkpoint``. By default none is kept.
        progress: Show notes, warnings and a progress bar, in a terminal or a notebook.

    Returns:
        A ``Result``, whose volume is (z, y, x) in 1/mm. With ``dry_run``, the forecast as a dict.

    Raises:
        InputError: For a scan or a keyword that cannot be used.
    """
    with ExitStack() as shown:
        if progress:
            shown.enter_context(listening(shown.enter_context(open_terminal())))
        return _run(scan, grid, callback, on_device, overwrite, options)


def _run(
    scan: Any,
    grid: Grid | None,
    callback: Callback | None,
    on_device: bool,
    overwrite: bool,
    options: dict[str, Any],
) -> Result | dict[str, Any]:
    if grid is not None:
        if not isinstance(grid, Grid) or any(options.get(name) is not None for name in vars(grid)):
            raise InputError("give either a Grid, or the keywords shape, voxel_size and center.")
        options |= vars(grid)
    check_names(options, Settings, JobOptions, ReadOptions, Corrections)
    saving = JobOptions.picked_from(options)
    if saving.checkpoint is None and saving.changed().keys() & {"resume", "checkpoint_seconds"}:
        raise InputError("resume and checkpoint_seconds need a file; name it with checkpoint.")
    if saving.mpi and options.get("denoiser") is not None:
        raise InputError(
            "a denoiser takes the whole volume, which no rank holds. Leave out mpi, or use slabs."
        )
    _check_kind(scan, options)
    workspace = Workspace(scan, options, open_communicator(saving.mpi), single_use=True)
    if saving.dry_run or not saving.checkpoint:
        job = Job(workspace)
        return job.dry_run() if saving.dry_run else job.run(callback, on_device).result
    about = {}
    if reader := workspace.opened.reader:
        check_place(saving.checkpoint, True, reader.inputs)
        about = {"reading": workspace.reading_options()}
    try:
        with Store(saving.checkpoint, saving, workspace.communicator, overwrite, about) as store:
            result = Job(workspace, store).run(callback, on_device).result
            if isinstance(result.volume, StoredVolume):
                result = replace(result, volume=np.asarray(result.volume))
            if not store.signals.must_stop():  # Or the result may never reach the caller.
                store.conclude()
    except StoppedError as stopped:
        signal.raise_signal(stopped.signal)
        raise
    if store.signals.stopped_by:
        signal.raise_signal(store.signals.stopped_by)  # Now it does what it would have done.
    return result


def _check_kind(scan: Any, options: dict[str, Any]) -> None:
    if isinstance(scan, str | os.PathLike):
        return
    if not isinstance(scan, Scan):
        raise InputError(
            f"scan is a {type(scan).__name__}; give a path, or a Scan such as read_scan returns."
        )
    for name in options.keys() & ({*ReadOptions.kinds(), *Corrections.kinds()} - {"check_geometry"}):
        raise InputError(f"{name} applies to reading a file. Give it to read_scan, or give the scan's path.")
