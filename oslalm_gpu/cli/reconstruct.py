"""``oslalm reconstruct``: from a scan's file to a volume's."""

import os
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..checkpoints.slab_folder import SlabFolder
from ..core.communicator import Communicator
from ..core.errors import InputError, RunError
from ..core.messages import note
from ..core.terminal import duration
from ..io.files.atomic import remove_partial
from ..io.files.destinations import check_place
from ..io.options import OutputOptions
from ..io.scans.view_tables import write_view_table
from ..io.stacks.formats import ARRAY_ENDINGS
from ..io.volumes.formats import beside, output_format, write_volume
from ..model.result import PassRecord
from ..model.settings import VOLUME_SETTINGS, JobOptions, Settings
from ..pipeline.inputs import ScanOnDisk
from ..pipeline.job import Job, Outcome
from ..report.planes import write_preview
from .flags import as_arguments
from .info import print_facts


def _pass_line(record: PassRecord, unit: str) -> str:
    line = f"Pass {record.iteration}: {record.subsets} subsets, change {record.change_hu:.3g} {unit}"
    line += f", about {record.remaining_hu:.3g} {unit} to go"
    if record.reference_rms_hu is not None:
        line += f", {record.reference_rms_hu:.3g} {unit} from the reference"
    if record.cost is not None:
        line += f", cost {record.cost:.8g}"
    return f"{line}, {duration(record.seconds)}"


def _as_flags(changes: Mapping[str, Any]) -> str:
    return shlex.join(as_arguments(changes))


def _check_table(path: Path, others: list[Path], scan: ScanOnDisk, values: Mapping[str, Any]) -> None:
    if not values.get("refine"):
        raise InputError("save_vectors saves what refine finds. Give --refine too.")
    if scan.stored is None:
        raise InputError(
            "no one table describes several orbits. Join them with oslalm convert, and refine that."
        )
    if path.suffix.lower() in ARRAY_ENDINGS or path.is_dir():
        raise InputError(f"{path}: the vectors are saved as text. Give a name that ends in .txt.")
    if any(other.resolve() in (path.resolve(), *path.resolve().parents) for other in others):
        raise InputError(
            f"{path}: another output of the run goes there. Choose another name for the vectors."
        )


class _Outputs:
    """The volume and the files beside it, all checked at the start."""

    def __init__(
        self, volume: Path, scan: ScanOnDisk, values: Mapping[str, Any], communicator: Communicator
    ) -> None:
        options, job = OutputOptions.picked_from(values), JobOptions.picked_from(values)
        self.volume, preview, report = volume, beside(volume, ".png"), beside(volume, ".html")
        self.preview, self.report = preview if options.preview else None, report if options.report else None
        self.paths = [path for path in (volume, self.preview, self.report) if path]
        self.vectors = options.save_vectors
        if self.vectors:
            _check_table(self.vectors, self.paths, scan, values)
            self.paths.append(self.vectors)
        checkpoint = job.checkpoint or volume.with_name(f"{volume.name}.checkpoint")
        names = [os.path.relpath(path.resolve(), checkpoint.resolve().parent) for path in self.paths]
        if checkpoint.resolve().name in names:
            raise InputError(
                f"{checkpoint}: this is an output of the run. Choose another name for the checkpoint."
            )
        inputs = [*scan.reader.inputs, *(Path(values[name]) for name in VOLUME_SETTINGS if name in values)]
        output_format(volume)
        if communicator.is_root:
            check_place(volume, True, inputs)
            check_place(checkpoint, True, inputs)
        about = {"reading": scan.changed_options(), "outputs": names}
        self.slabs = SlabFolder(checkpoint, job, communicator, options.overwrite, about, volume)
        self.checkpoints = self.slabs.in_one_piece
        # A resumed run replaces what it wrote when it was stopped.
        saved = self.checkpoints.saved or self.slabs.last_finished
        own = saved.job.get("outputs", []) if saved else []
        self._is_resumed = bool(saved)
        self._overwrite = options.overwrite or names[0] in own
        for path, name in zip(self.paths, names, strict=True) if communicator.is_root else ():
            check_place(path, options.overwrite or name in own, inputs)

    def write(self, outcome: Outcome, command: list[str]) -> None:
        result = replace(outcome.result, metadata={**outcome.result.metadata, "command": command})
        if self._is_resumed:
            remove_partial(self.volume)
        write_volume(self.volume, result, self._overwrite)
        if self.vectors and result.refinement and result.refinement.vectors is not None:
            write_view_table(self.vectors, result.refinement.vectors)
        if self.preview:
            write_preview(self.preview, result)
        if self.report and outcome.fbp:
            from ..report.page import write_report

            write_report(self.report, result, outcome.fbp, outcome.geometry, command)
        note(f"Wrote {', '.join(map(str, self.paths))}.")


def reconstruct_file(path: Path, output: Path, values: Mapping[str, Any], communicator: Communicator) -> None:
    settings, options = Settings.picked_from(values), OutputOptions.picked_from(values)
    scan, slabs = ScanOnDisk(path, values), JobOptions.picked_from(values).slabs
    command = ["oslalm", "reconstruct", str(path), "-o", str(output)]
    command += as_arguments(
        scan.changed_options() | settings.changed() | options.changed() | ({"slabs": slabs} if slabs else {})
    )
    outputs = _Outputs(output, scan, values, communicator)
    settings = outputs.checkpoints.as_resumed(settings)
    job = Job(scan, settings, communicator, _as_flags, options.report, slabs, outputs.slabs)
    if values.get("dry_run"):
        facts = job.dry_run()
        facts["settings"] = {name: value for name, value in facts["settings"].items() if value is not None}
        if communicator.is_root:
            print_facts(facts)
        return
    unit = "HU" if settings.mu_water or scan.reader.mu_water or scan.corrections.tube_kv else "‰"
    with outputs.checkpoints as checkpoints:
        outcome = job.run(lambda record, _: note(_pass_line(record, unit), passing=True), False, checkpoints)
        if communicator.is_root:
            outputs.write(outcome, command)
        checkpoints.conclude()
        outputs.slabs.remove()
        communicator.gather(None)  # No rank may end the job before the files are whole.
    if checkpoints.stopped_by:
        going_on = (
            f"Give --resume to go on from {checkpoints.path}."
            if checkpoints.is_saved
            else "Its state is not saved."
        )
        raise RunError(f"{checkpoints.stopped_by.name} stopped the run. {going_on}")
