"""The doctor, and the benchmark."""

import json
from importlib.util import find_spec
from itertools import islice

import numpy as np
import pytest

from benchmarks import gpu as benchmark
from benchmarks import host, instructions
from oslalm_gpu import InputError, Scan, reconstruct
from oslalm_gpu.backends.cuda import memory, sources
from oslalm_gpu.doctor import checks, run_doctor, timing
from oslalm_gpu.doctor import summary as verdict
from oslalm_gpu.doctor.costs import pass_costs
from oslalm_gpu.doctor.workloads import WORKLOADS, micro_ct, shoulder
from oslalm_gpu.model.geometry import Orbit
from tests.backends.cuda.standins import installed


def check_all_is_well():
    text, well = run_doctor()
    assert well, text
    assert "cuda:0 works" in text.splitlines()[-1]
    assert all(word in text for word in ("astra-toolbox 2.", "cupy", "driver for CUDA", "adjoint, flat"))


@pytest.mark.gpu
def test_this_gpu_passes():
    check_all_is_well()


def test_it_runs_every_kernel_and_allows_for_real_textures():
    with installed(texture_levels=256) as machine:
        check_all_is_well()
    assert set(sources.signatures()) <= set(machine.counts)


@pytest.mark.parametrize("nvrtc", [(12, 1), (13, 0)])
def test_a_compiler_of_another_cuda_gets_a_warning(monkeypatch, nvrtc):
    monkeypatch.setattr(verdict, "gpu_checks", lambda *devices: [])
    monkeypatch.setattr(verdict, "cpu_checks", lambda cpu: [])
    with installed(nvrtc=nvrtc):
        assert ("Warning: CuPy is built for CUDA 12" in run_doctor()[0]) == (nvrtc[0] == 13)


def test_no_gpu_is_no_failure():
    with installed(driver=False):
        text, well = run_doctor()
    assert well
    assert "No GPU: no working NVIDIA driver" in text
    assert text.endswith("Verdict: cpu works; no GPU can be used here.")


def test_a_gpu_that_gives_zeros_is_a_failure():
    with installed(astra_has_kernels=False):
        text, well = run_doctor()
    assert not well
    assert "wrong projections" in text


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [("rho + 1.0f", "rho + 1.01f", "split gradient"), ("i < (count)", "i <= (count)", "KernelFault")],
)
def test_a_faulty_kernel_is_named(machine, monkeypatch, right, wrong, report):
    def source(file):
        text = sources.source_text(file)
        return text.replace(right, wrong) if file == "split_gradient.cu" else text

    monkeypatch.setattr("oslalm_gpu.backends.cuda.gpu.source_text", source)
    monkeypatch.setattr(verdict, "gpu_checks", lambda *devices: islice(checks.gpu_checks(*devices), 2))
    text, well = run_doctor()
    assert not well
    assert any("FAILED" in line and report in line for line in text.splitlines())
    assert text.endswith("cuda:0 FAILS.")


def test_the_benchmark_splits_a_pass(gpu, tmp_path):
    results = json.loads(json.dumps(benchmark.run(0.03, str(gpu), tmp_path)))
    assert results.pop("device") == gpu.description
    assert len(results) == 4
    for case in results.values():
        back = sum(
            case["parts"].get(way, {"calls": 0})["calls"] for way in ("upright_transpose", "ASTRA back")
        )
        assert case["parts"]["ASTRA forward"]["calls"] == back >= case["subsets"]
        assert case["parts"]["primal_update"]["gigabytes_per_second"] > 0
        assert case["peak_device_bytes"] > 0
        assert isinstance(case["astra_sirt_seconds_per_pass"], float)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_counted_launches_are_those_of_a_pass(machine, name):
    work, counts = WORKLOADS[name](0.02), []
    scan = Scan(np.zeros(work.geometry.shape), work.geometry, mu_water=0.02)
    plain = {
        "margin": False,
        "match_resolution": False,
        "lower": 1e-3,
        "back_projector": "gather",
        "iterations": 2,
    }
    reconstruct(
        scan, work.grid, device="cuda", callback=lambda *_: counts.append(machine.counts.copy()), **plain
    )
    during, launches = counts[1] - counts[0], [cost.launches for cost in pass_costs(work).values()]
    ours = (
        during["step_duals"],
        during["upright_lengths"] + during["upright_transpose"],
        during["primal_update"],
    )
    assert launches == [during["ASTRA's launches"], *ours]


def test_the_doctor_times_each_step_and_takes_slabs_on_a_small_gpu(machine, monkeypatch):
    machine.costs |= {"accumulate_FP": 2.0, "accumulate_BP": 0.25, "upright_transpose": 1.0}
    small = {"shoulder": lambda: shoulder(0.02), "micro-CT": lambda: micro_ct(0.04)}
    monkeypatch.setattr(timing, "WORKLOADS", small)
    monkeypatch.setattr(verdict, "gpu_checks", lambda *devices: [])
    monkeypatch.setattr(verdict, "cpu_checks", lambda cpu: [])
    machine.memory = memory.RESERVE_BYTES + 2_000_000
    text, well = run_doctor(benchmark=True)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if "|" in line]
    seconds = {(scan, step.split()[0]): float(cell) for scan, step, _, _, cell, _ in rows[2:]}
    subsets = shoulder(0.02).geometry.views / len(shoulder(0.02).subsets()[0])
    for step, cost in (("forward", 2), ("transpose", 1), ("ASTRA's", 0.25), ("all", 2.25)):
        assert seconds["shoulder", step] == pytest.approx(cost * subsets, rel=0.01)
    assert well and ("micro-CT, as 2 slabs", "all") in seconds


@pytest.mark.skipif(
    not (instructions.find_disassembler() and find_spec("cupy")), reason="needs nvdisasm and the extra gpu"
)
@pytest.mark.parametrize("name", WORKLOADS)
def test_the_transpose_takes_under_80_instructions_a_voxel_and_view(name):
    work = WORKLOADS[name](1)
    walk, orbit = instructions.walk(work), Orbit.of(work.geometry)
    in_cone = min(orbit.collimation / work.grid.voxel_size[0], work.grid.shape[0]) * work.columns.sum()
    assert walk.updates == pytest.approx(in_cone * len(work.subsets()[0]), rel=0.1)
    assert 30 < walk.executed / walk.updates < 80
    assert walk.executed < walk.issued


def test_the_hosts_part_is_measured(tmp_path):
    for case in host.run(0.07, "cpu", tmp_path).values():
        assert all(
            len(stages) == 6 and min(stages.values()) > 0 for stages in case["seconds_by_threads"].values()
        )


def test_the_benchmark_needs_a_gpu(tmp_path):
    with pytest.raises(InputError, match="--device cuda"):
        benchmark.run(0.03, "cpu", tmp_path)
