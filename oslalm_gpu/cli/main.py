"""The commands and their arguments. Each imports its work only when it runs, so that help is quick."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from ..core.errors import InputError, RunError
from ..core.messages import listening
from ..core.terminal import open_terminal, survive_any_code_page
from ..io.options import OutputOptions
from ..model.settings import DeviceSettings, GridSettings, JobOptions, MemoryOptions, ObjectiveSettings
from .failure import failure
from .flags import READING, SOLVING, gather, with_flags
from .help_page import GroupedHelp

app = typer.Typer(
    help="Statistical iterative reconstruction of cone-beam CT.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ScanPath = Annotated[Path, typer.Argument(metavar="SCAN", help="A scan in any known format, or its folder.")]
Config = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Options, named like the flags.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]


def _output(metavar: str, text: str) -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=text)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"oslalm {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command(cls=GroupedHelp)
@with_flags(OutputOptions, *SOLVING, JobOptions, *READING)
def reconstruct(
    scan: ScanPath,
    output: Annotated[
        Path,
        _output("OUT", "The volume: .h5, .tif, .nii, .nii.gz, .nrrd, .mha, or a folder: .tifs, .dcm, .zarr."),
    ],
    config: Config = None,
    **flags: Any,
) -> None:
    """Turn a scan into a volume."""
    from .ranks import speaking_once
    from .reconstruct import reconstruct_file

    with speaking_once(flags["mpi"] is True):
        values = gather(config, flags)
    with speaking_once(values.get("mpi", False)) as communicator:
        reconstruct_file(scan, output, values, communicator, filter(None, [config]))


@app.command(cls=GroupedHelp)
@with_flags(*SOLVING, MemoryOptions, *READING)
def info(
    scan: ScanPath,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    config: Config = None,
    **flags: Any,
) -> None:
    """Show what was read, and what reconstruct would do with it."""
    from .info import print_info

    print_info(scan, gather(config, flags), json)


@app.command(cls=GroupedHelp)
@with_flags(GridSettings, ObjectiveSettings, DeviceSettings, MemoryOptions, *READING)
def preview(
    scan: ScanPath,
    output: Annotated[Path, _output("PICTURE.png", "The picture.")] = Path("preview.png"),
    strengths: Annotated[str | None, typer.Option(metavar="S,S,…", help="Default: 0.25,0.5,1,2,4.")] = None,
    axis_columns: Annotated[
        str | None,
        typer.Option(
            metavar="C,C,…|around", help="Compare these axis positions, or some around the stated one."
        ),
    ] = None,
    overwrite: Overwrite = False,
    config: Config = None,
    **flags: Any,
) -> None:
    """Show one slice at several strengths or axis positions."""
    from .preview import preview_file

    preview_file(scan, output, strengths, axis_columns, overwrite, gather(config, flags))


@app.command(cls=GroupedHelp)
@with_flags(*READING)
def convert(
    scan: ScanPath,
    output: Annotated[Path, _output("SCAN.h5", "The scan file.")],
    overwrite: Overwrite = False,
    config: Config = None,
    **flags: Any,
) -> None:
    """Write any readable scan as a corrected scan file."""
    from .scans import convert_file

    convert_file(scan, output, overwrite, gather(config, flags))


@app.command(cls=GroupedHelp)
def simulate(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="A scanner, a phantom and a dose.")],
    output: Annotated[Path, _output("SCAN.h5", "The scan file.")],
    overwrite: Overwrite = False,
) -> None:
    """Simulate a scan."""
    from .scans import simulate_file

    simulate_file(config, output, overwrite)


@app.command(cls=GroupedHelp)
def demo(
    output: Annotated[Path, _output("PICTURE.png", "The picture.")] = Path("demo.png"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate a noisy helical scan, and show FBP beside the iterative image."""
    from .demo import run_demo

    run_demo(output, overwrite)


@app.command(cls=GroupedHelp)
def doctor(
    benchmark: Annotated[bool, typer.Option("--benchmark", help="Also time a pass on each GPU.")] = False,
) -> None:
    """Show which devices work here, by running them."""
    from ..doctor import run_doctor

    text, well = run_doctor(benchmark)
    print(text)
    raise typer.Exit(0 if well else 1)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    survive_any_code_page()
    # Our matrices are small, and OpenBLAS's idle threads spin on cores that other ranks need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with open_terminal() as terminal, listening(terminal):
            app(arguments, prog_name="oslalm")
    except (InputError, RunError, MemoryError) as error:
        message, status = failure(error)
        print(message, file=sys.stderr)
        sys.exit(status)
