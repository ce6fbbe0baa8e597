"""``oslalm reconstruct``: from a scan's file to a volume's."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import naming
from ..io.options import OutputOptions, ReadOptions
from ..io.places import check_place
from ..io.writing import beside, check_output, write_volume
from ..messages import Transcript, listening, muted, note
from ..plan.plan import make_plan
from ..prepare.options import Corrections
from ..reconstruction import carry_out
from ..report.planes import write_preview
from ..result import PassRecord
from ..settings import VOLUME_SETTINGS, DeviceSettings, Settings
from .flags import as_arguments
from .info import plan_line
from .scans import load_for, open_with
from .terminal import duration


def _check_outputs(output: Path, options: OutputOptions, inputs: list[Path]) -> None:
    check_output(output, options.overwrite, inputs)
    for wanted, ending in ((options.preview, ".png"), (options.report, ".html")):
        if wanted:
            check_place(beside(output, ending), options.overwrite, inputs)


def _pass_line(record: PassRecord, unit: str) -> str:
    line = f"Pass {record.iteration}: {record.subsets} subsets, change {record.change_hu:.3g} {unit}"
    if record.reference_rms_hu is not None:
        line += f", {record.reference_rms_hu:.3g} {unit} from the reference"
    if record.cost is not None:
        line += f", cost {record.cost:.8g}"
    return f"{line}, {duration(record.seconds)}"


def reconstruct_file(path: Path, output: Path, values: Mapping[str, Any]) -> None:
    settings, options = Settings.picked_from(values), OutputOptions.picked_from(values)
    opened = open_with(path, values)
    _check_outputs(
        output, options, [*opened.inputs, *(Path(values[name]) for name in VOLUME_SETTINGS if name in values)]
    )
    reading = ReadOptions.picked_from(values).changed() | Corrections.picked_from(values).changed()
    command = ["oslalm", "reconstruct", str(path), "-o", str(output)]
    command += as_arguments(reading | settings.changed() | options.changed())
    with listening(transcript := Transcript()):
        scan, settings = load_for(opened, settings, Corrections.picked_from(values))
        with naming(opened.path):
            plan = make_plan(scan, settings)
            note(plan_line(plan))
            if options.report:
                with muted():
                    device = DeviceSettings.picked_from(values).changed()
                    analytic = Settings(algorithm="fbp", mu_water=plan.mu_water, **vars(plan.grid), **device)
                    fbp = carry_out(scan, make_plan(scan, analytic), Transcript())
            unit = "HU" if plan.mu_water else "‰"
            result = carry_out(
                scan,
                plan,
                transcript,
                callback=lambda record, _: note(_pass_line(record, unit), passing=True),
                expendable=True,
                residual=options.report,
            )
    result = replace(result, metadata={**result.metadata, "command": command})
    write_volume(output, result, options.overwrite)
    written = [output]
    if options.preview:
        written.append(beside(output, ".png"))
        write_preview(written[-1], result)
    if options.report:
        from ..report.page import write_report

        written.append(beside(output, ".html"))
        write_report(written[-1], result, fbp, scan.geometry, command)
    note(f"Wrote {', '.join(map(str, written))}.")
