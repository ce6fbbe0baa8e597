"""The commands that write scan files."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError, naming
from ..core.messages import note
from ..io.files.destinations import check_place
from ..io.files.text import read_toml
from ..io.scans.scan_file import write_scan
from ..model.scan import Scan
from ..pipeline.read import whole_scan
from ..pipeline.workspace import Workspace


def check_named_output(
    output: Path, endings: tuple[str, ...], overwrite: bool, inputs: Iterable[Path]
) -> None:
    if output.suffix.lower() not in endings:
        raise InputError(f"{output}: this command writes {endings[0]} files only; end the name so.")
    check_place(output, overwrite, inputs)


def _write(output: Path, scan: Scan, overwrite: bool) -> None:
    write_scan(output, scan, overwrite)
    views, rows, columns = scan.geometry.shape
    note(f"Wrote {output}: {views:,} views of {rows} × {columns} pixels.")


def convert_file(path: Path, output: Path, overwrite: bool, values: Mapping[str, Any]) -> None:
    workspace = Workspace(path, values, single_use=True)
    assert workspace.opened.reader
    check_named_output(output, (".h5", ".hdf5"), overwrite, workspace.opened.reader.inputs)
    _write(output, whole_scan(workspace), overwrite)


def simulate_file(config: Path, output: Path, overwrite: bool) -> None:
    from ..simulate.scanning import simulate

    tables = read_toml(config)
    volume = tables["phantom"].get("volume") if isinstance(tables.get("phantom"), dict) else None
    check_named_output(
        output, (".h5", ".hdf5"), overwrite, [config, *([config.parent / str(volume)] if volume else [])]
    )
    with naming(config):
        scan = simulate(tables, config.parent)
    _write(output, scan, overwrite)
