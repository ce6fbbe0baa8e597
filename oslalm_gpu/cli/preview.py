"""``oslalm preview``: one slice at several strengths or axis positions."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..core.errors import InputError
from ..core.messages import note
from ..core.options import Options, option
from ..pipeline.previews import axis_sweep, strength_sweep
from ..pipeline.workspace import Workspace
from .flags import as_flags
from .pictures import write_comparison
from .scans import check_named_output

_MOST_PANELS = 12


@dataclass(frozen=True)
class _Choices(Options):
    strengths: tuple[float, ...] | None = option(None, "", minimum=0)
    axis_columns: Literal["around"] | tuple[float, ...] | None = option(None, "")


def preview_file(
    path: Path,
    output: Path,
    strengths: str | None,
    axis_columns: str | None,
    overwrite: bool,
    values: Mapping[str, Any],
) -> None:
    choices = _Choices.from_mapping({"strengths": strengths, "axis_columns": axis_columns})
    if strengths and axis_columns:
        raise InputError("give --strengths or --axis-columns, not both.")
    if (strengths or axis_columns or "").count(",") >= _MOST_PANELS:
        raise InputError(f"a preview holds {_MOST_PANELS} panels at most; give fewer values.")
    workspace = Workspace(path, values, spell=as_flags)
    reader = workspace.opened.reader
    assert reader
    check_named_output(output, (".png",), overwrite, reader.inputs)
    if choices.axis_columns is None:
        results = strength_sweep(workspace, choices.strengths or (0.25, 0.5, 1, 2, 4))
        named = {f"--strength {strength:g}": result for strength, result in results.items()}
    else:
        # The flag counts the stored image's columns, before cropping and binning.
        first, step = reader.stored_columns
        wanted = (
            None if choices.axis_columns == "around" else [(c - first) / step for c in choices.axis_columns]
        )
        results = axis_sweep(workspace, wanted)
        named = {f"--axis-column {first + step * column:.2f}": result for column, result in results.items()}
    height = next(iter(results.values())).grid.center[0]
    write_comparison(output, named, f"{reader.path.name} at z = {height:z.4g} mm", zoom=True)
    note(f"Wrote {output}.")
