"""Instructions of the default solver's kernels: their loops in the disassembly, times the turns of each."""

import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from oslalm_gpu import InputError
from oslalm_gpu.backends.cuda import sources, tables
from oslalm_gpu.backends.marching import Marching
from oslalm_gpu.doctor.workloads import Workload

ARCHITECTURE = 89
_WARP, _SAMPLED_WARPS = 32, 256


@dataclass(frozen=True)
class Loop:
    first: int
    code: tuple[str, ...]

    def holds(self, other: "Loop") -> bool:
        return self.first <= other.first and other.first + len(other.code) <= self.first + len(self.code)

    def count(self, operation: str) -> int:
        return sum(operation in line for line in self.code)


def compile_with_nvrtc(text: str, architecture: int) -> tuple[bytes, str]:
    """The machine code and ptxas's report, with the options that CuPy adds to ours. It needs no GPU."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy_backends.cuda.libs import nvrtc

    options = [
        *assemble_cupy_compiler_options(sources.NVRTC_OPTIONS),
        "-ftz=true",
        f"-arch=sm_{architecture}",
    ]
    program = nvrtc.createProgram(text, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
        # CuPy drops the last byte, as if it ended a string.
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise RuntimeError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def find_disassembler() -> str | None:
    try:
        files = metadata.files("nvidia-cuda-nvdisasm") or []
    except metadata.PackageNotFoundError:
        files = []
    return next((str(file.locate()) for file in files if file.stem == "nvdisasm"), shutil.which("nvdisasm"))


@cache
def loops_of(kernel: str, *change: str) -> tuple[int, list[Loop]]:
    """A kernel's length, and its loops from the shortest up. ``change`` is a text to replace, and by what."""
    if not (disassembler := find_disassembler()):
        raise InputError("counting instructions needs nvdisasm: pip install nvidia-cuda-nvdisasm.")
    text = sources.source_text(sources.signatures()[kernel].file)
    if change:
        assert change[0] in text
        text = text.replace(change[0], change[1])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernels.cubin")).write_bytes(compile_with_nvrtc(text, ARCHITECTURE)[0])
        listing = subprocess.run(
            [disassembler, "-c", path], capture_output=True, text=True, check=True
        ).stdout
    code: list[str] = []
    labels, loops = {}, []
    for line in listing.split(f"\n.text.{kernel}:")[1].split("\n.text.")[0].splitlines():
        if label := re.fullmatch(r"(\.L\w+):", line):
            labels[label[1]] = len(code)
        elif re.match(r"\s+/\*\w+\*/", line):
            code.append(line)
            if (jump := re.search(r"BRA `\((.+)\)", line)) and jump[1] in labels:
                loops.append(Loop(labels[jump[1]], tuple(code[labels[jump[1]] :])))
    return len(code), sorted(loops, key=lambda loop: len(loop.code))


def for_a_voxel() -> float:
    """In ``primal_update``, with only the default potential's branch."""
    sweep = loops_of("primal_update", "switch (potential)", "switch (FAIR)")[1][-1]
    return len(sweep.code) / sweep.count("BAR.")


def for_a_dual_step() -> int:
    """In the two sweeps of ``step_duals``, if they were not unrolled."""
    _, loops = loops_of("step_duals", "for (int i = ", '_Pragma("unroll 1") for (int i = ')
    # A trial has loops of its own, which are shorter. The way down divides twice.
    return sum(max(len(loop.code) for loop in loops if loop.count("RCP") == count) for count in (2, 1))


def for_a_ray_length() -> float:
    loop = loops_of("upright_lengths")[1][-1]
    return len(loop.code) / loop.count("STG")


@dataclass(frozen=True)
class Walk:
    """``upright_transpose`` in one subset."""

    updates: float
    """The pairs of a view and a voxel in its cone."""
    executed: float
    issued: float
    """With the lanes that idle while others of their warp go on."""


def walk(work: Workload) -> Walk:
    """Follows a sample of the warps. Both sides of a branch within a loop count."""
    length, loops = loops_of("upright_transpose")
    row = next(loop for loop in loops if loop.count("LDG") and loop.count("STS"))
    store = max(len(loop.code) for loop in loops if loop.count("STG"))
    column, view = (loop for loop in loops if loop is not row and loop.holds(row))
    # A view that misses the slices, and the column past the last, end at their loops' first branches.
    skip, past = (1 + next(n for n, line in enumerate(loop.code) if "BRA" in line) for loop in (view, column))
    views, (nz, ny, nx), depth = work.subsets()[0], work.grid.shape, sources.constant("WALK_DEPTH")
    geometry, random = work.geometry[views], np.random.default_rng(0)
    table, places = tables.walk_views(Marching.of(geometry, work.grid)), tables.arc(geometry)[0]
    assert table is not None
    y, x = np.divmod(np.arange(ny * -(-nx // _WARP) * _WARP).reshape(-1, _WARP), -(-nx // _WARP) * _WARP)
    share = min(_SAMPLED_WARPS / len(y), 1)
    y, x = random.choice(np.stack([y, x], axis=1), round(share * len(y)), replace=False).swapaxes(0, 1)
    wanted = (x < nx) & work.columns[y, np.minimum(x, nx - 1)]
    firsts = np.arange(0, nz, depth)[:, None, None]
    ends, totals = np.minimum(firsts + depth, nz), np.zeros(3)

    def spend(instructions: int, turns: np.ndarray) -> None:
        """``turns`` is (run of slices, warp, lane)."""
        totals[1:] += instructions * turns.sum(), instructions * _WARP * turns.max(axis=2).sum()

    spend(length - len(view.code) + (depth - 1) * store, np.ones((len(firsts), *x.shape)))
    for entry in table:
        low, high, along_y, sense, source_k, source_a, _, _, *_, rise, step, source_z, _, _, _ = entry
        ray_k, ray_a = (entry[8:10] + places @ entry[10:14].reshape(2, 2)).T
        k, a = (y if along_y else x) - source_k, (x if along_y else y) - source_a
        bounds = np.sort([sense * (a - 1) / k, sense * (a + 1) / k], axis=0)
        start, stop = np.searchsorted(sense * ray_a / ray_k, bounds)
        active = wanted & (firsts < high) & (ends > low)
        spend(skip + 4, wanted & ~active)  # And the four that close the loop.
        spend(len(view.code) - len(column.code) + past, active)
        spend(len(column.code) - len(row.code), active * (stop - start))
        for turn in range((stop - start).max()):
            travel = k / ray_k[np.minimum(start + turn, geometry.columns - 1)]
            bottom, takes = source_z + travel * rise, active & (start + turn < stop)
            first_row, end_row = np.ceil(
                np.sort([(z - bottom) / (travel * step) for z in (firsts - 1, ends)], axis=0)
            ).clip(0, geometry.rows)
            spend(len(row.code), takes * (end_row - first_row))
            if not turn:
                cone = bottom + np.multiply.outer([-0.5, geometry.rows - 0.5], travel * step)
                totals[0] += (takes.any(axis=0) * np.ptp(cone.clip(-0.5, nz - 0.5), axis=0)).sum()
    return Walk(*totals / share)
