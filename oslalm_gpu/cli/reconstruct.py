"""``oslalm reconstruct``: from a scan's file to a volume's."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..checkpoints.store import StoppedError
from ..core.communicator import Communicator
from ..core.messages import note
from ..core.terminal import duration
from ..io.options import OutputOptions
from ..io.scans.view_tables import write_view_table
from ..io.volumes.formats import write_volume
from ..model.result import PassRecord
from ..model.settings import JobOptions, Settings
from ..pipeline.job import Job, Outcome
from ..pipeline.outputs import Outputs
from ..pipeline.workspace import Workspace
from ..report.planes import write_preview
from .flags import as_arguments, as_flags
from .info import print_facts


def _pass_line(record: PassRecord, unit: str) -> str:
    line = f"Pass {record.iteration}: {record.subsets} subsets, change {record.change_hu:.3g} {unit}"
    line += f", about {record.remaining_hu:.3g} {unit} to go"
    if record.reference_rms_hu is not None:
        line += f", {record.reference_rms_hu:.3g} {unit} from the reference"
    if record.cost is not None:
        line += f", cost {record.cost:.8g}"
    return f"{line}, {duration(record.seconds)}"


def _write(outputs: Outputs, outcome: Outcome, command: list[str]) -> None:
    result = replace(outcome.result, metadata={**outcome.result.metadata, "command": command})
    write_volume(outputs.volume, result, outputs.overwrite)
    if outputs.vectors and result.refinement and result.refinement.vectors is not None:
        write_view_table(outputs.vectors, result.refinement.vectors)
    if outputs.preview:
        write_preview(outputs.preview, result)
    if outputs.report and outcome.fbp:
        from ..report.page import write_report

        write_report(outputs.report, result, outcome.fbp, outcome.geometry, command)
    note(f"Wrote {', '.join(map(str, outputs.paths))}.")


def _print_forecast(job: Job, communicator: Communicator) -> None:
    facts = job.dry_run()
    facts["settings"] = {name: value for name, value in facts["settings"].items() if value is not None}
    if communicator.is_root:
        print_facts(facts)


def reconstruct_file(
    path: Path,
    output: Path,
    values: Mapping[str, Any],
    communicator: Communicator,
    more_inputs: Iterable[Path] = (),
) -> None:
    settings, options = Settings.picked_from(values), OutputOptions.picked_from(values)
    saving = JobOptions.picked_from(values)
    workspace = Workspace(path, values, communicator, as_flags, single_use=True)
    cuts = {name: value for name, value in saving.changed().items() if name in ("slabs", "memory")}
    command = ["oslalm", "reconstruct", str(path), "-o", str(output)]
    command += as_arguments(workspace.reading_options() | settings.changed() | options.changed() | cuts)
    outputs = Outputs(output, workspace, more_inputs)
    with outputs.store as store:
        outputs.claim()
        job = Job(workspace, store, outputs.report is not None)
        if values.get("dry_run"):
            _print_forecast(job, communicator)
            return
        knows_water = values.get("mu_water") or workspace.opened.source.mu_water or values.get("tube_kv")
        outcome = job.run(
            lambda record, _: note(_pass_line(record, "HU" if knows_water else "‰"), passing=True)
        )
        # A signal from now on ends nothing that is worth more than the finished files.
        store.signals.watch("Writing the files first.")
        if communicator.is_root:
            _write(outputs, outcome, command)
        store.conclude()
        communicator.gather(None)  # No rank may end the job before the files are whole.
    if store.in_one_piece and (stop := store.signals.stopped_by):
        raise StoppedError(stop, store.path if store.in_one_piece.is_saved else None)
