"""Runs benchmarks, and writes each one's figures as JSON with the hardware and versions."""

import json
import platform
from contextlib import suppress
from importlib import import_module, metadata
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

from oslalm_gpu.backends.selection import available_cores, choose_device
from oslalm_gpu.core.errors import InputError, unknown

# Each benchmark is a module with `run(scale, device, out, ...)`. Beside it is its default scale.
BENCHMARKS = {
    "speed": 1.0,
    "paper": 0.25,
    "quality": 0.75,
    "refinement": 0.67,
    "stability": 1.0,
    "settling": 1.0,
    "trajectories": 1.0,
    "half_fan": 0.25,
    "physics": 1.0,
    "measured": 1.0,
    "release": 1.0,
    "memory": 1.0,
    "slabs": 1.0,
    "ranks": 1.0,
    "gpu": 1.0,
    "host": 1.0,
    "picture": 1.0,
}
_PACKAGES = ("oslalm-gpu", "numpy", "numba", "itk-rtk", "mbirjax", "astra-toolbox", "cupy-cuda12x", "mpi4py")


def machine(device: str) -> dict[str, Any]:
    from oslalm_gpu.backends.cpu.simd import INSTRUCTION_SET

    processor, versions = platform.processor(), {"python": platform.python_version()}
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "processor": processor,
        "cores": available_cores(),
        "vectors": INSTRUCTION_SET,
        "device": choose_device(device).description,
        "versions": versions,
    }


def main(
    names: Annotated[list[str] | None, typer.Argument(help=f"Of {', '.join(BENCHMARKS)}.")] = None,
    scale: Annotated[
        float | None, typer.Option(min=0.01, help="Size along each axis; 1 is full size.")
    ] = None,
    device: Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")] = "cpu",
    out: Annotated[Path, typer.Option(help="The folder for results, plots and cached references.")] = Path(
        "out"
    ),
    only: Annotated[list[str] | None, typer.Option(help="Run only this part of a benchmark.")] = None,
    volume: Annotated[
        list[str] | None, typer.Option(metavar="FILE:DZ,DY,DX", help="A CT volume in HU to use as a phantom.")
    ] = None,
    scan: Annotated[
        list[Path] | None, typer.Option(help="A scan on which to follow the default too.")
    ] = None,
    release: Annotated[
        Path | None, typer.Option(help="The folder that holds an older release's package oslalm_gpu.")
    ] = None,
) -> None:
    """Without names: paper and quality, and speed on a CPU or gpu on a GPU."""
    extras = {"only": only, "volumes": volume, "scans": scan, "release": release}
    try:
        if mistaken := set(names or ()) - set(BENCHMARKS):
            raise unknown("benchmark", mistaken.pop(), BENCHMARKS)
        out.mkdir(parents=True, exist_ok=True)
        for name in names or ("paper", "quality", "speed" if device == "cpu" else "gpu"):
            run, size = import_module(f"benchmarks.{name}").run, scale or BENCHMARKS[name]
            given = {
                key: value for key, value in extras.items() if value and key in signature(run).parameters
            }
            record = {"scale": size, "machine": machine(device), "results": run(size, device, out, **given)}
            parts = only if only and "only" in given else []
            path = out / f"{'-'.join([name, *parts])}.json"
            path.write_text(json.dumps(record, indent=1, default=float), "utf-8")
            print(f"Wrote {path}")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None


if __name__ == "__main__":
    typer.run(main)
