"""The files that a job writes, all checked at its start."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from ..checkpoints.slab_folder import SlabFolder
from ..checkpoints.store import Store
from ..core.errors import InputError
from ..io.files.atomic import remove_partial
from ..io.files.destinations import check_place
from ..io.options import OutputOptions
from ..io.stacks.formats import ARRAY_ENDINGS
from ..io.volumes.formats import beside, output_format
from ..model.settings import VOLUME_SETTINGS, JobOptions
from .workspace import Workspace


class Outputs:
    """The volume and the files beside it. None may be an input, or another one of them."""

    def __init__(self, volume: Path, workspace: Workspace, more_inputs: Iterable[Path] = ()) -> None:
        values, reader, communicator = workspace.options, workspace.opened.reader, workspace.communicator
        options, job = OutputOptions.picked_from(values), JobOptions.picked_from(values)
        self.volume, preview, report = volume, beside(volume, ".png"), beside(volume, ".html")
        self.preview, self.report = preview if options.preview else None, report if options.report else None
        self.paths = [path for path in (volume, self.preview, self.report) if path]
        self.vectors, self.overwrite, self._is_dry = options.save_vectors, options.overwrite, job.dry_run
        if self.vectors:
            _check_table(self.vectors, self.paths, workspace)
            self.paths.append(self.vectors)
        checkpoint = job.checkpoint or volume.with_name(f"{volume.name}.checkpoint")
        self._names = [_name_from(checkpoint, path) for path in self.paths]
        if {checkpoint.resolve().name, SlabFolder.beside(checkpoint).path.name} & {*self._names}:
            raise InputError(
                f"{checkpoint}: this is an output of the run. Choose another name for the checkpoint."
            )
        given = (Path(values[name]) for name in VOLUME_SETTINGS if name in values)
        self._inputs = [*(reader.inputs if reader else ()), *given, *more_inputs]
        output_format(volume)
        for path in (volume, checkpoint):
            communicator.from_root(partial(check_place, path, True, self._inputs))
        about = {"reading": workspace.reading_options(), "outputs": self._names}
        self.store, self._communicator = (
            Store(checkpoint, job, communicator, options.overwrite, about, volume),
            communicator,
        )

    def claim(self) -> None:
        """Within the store's ``with``. A resumed run replaces what it wrote when it was stopped."""
        own = self.store.earlier.job.get("outputs", []) if self.store.earlier else []

        def check() -> None:
            for path, name in zip(self.paths, self._names, strict=True):
                check_place(path, self.overwrite or name in own, self._inputs)
                if not self._is_dry:
                    remove_partial(path)

        self._communicator.from_root(check)
        self.overwrite |= self._names[0] in own


def _name_from(checkpoint: Path, path: Path) -> str:
    try:
        return os.path.relpath(path.resolve(), checkpoint.resolve().parent)
    except ValueError:  # On Windows, they may lie on different drives.
        return str(path.resolve())


def _check_table(path: Path, others: list[Path], workspace: Workspace) -> None:
    if not workspace.options.get("refine"):
        raise InputError("save_vectors saves what refine finds. Give --refine too.")
    if workspace.opened.stored is None:
        raise InputError(
            "no one table describes several orbits. Join them with oslalm convert, and refine that."
        )
    if path.suffix.lower() in ARRAY_ENDINGS or path.is_dir():
        raise InputError(f"{path}: the vectors are saved as text. Give a name that ends in .txt.")
    if any(other.resolve() in (path.resolve(), *path.resolve().parents) for other in others):
        raise InputError(
            f"{path}: another output of the run goes there. Choose another name for the vectors."
        )
