"""The CUDA files under NVIDIA's own compilers, which need no GPU."""

import re
import shutil
import subprocess

import pytest

from benchmarks.instructions import compile_with_nvrtc
from oslalm_gpu.backends.cuda import sources


@pytest.mark.parametrize("architecture", [70, 80, 90, 120])
@pytest.mark.parametrize("file", sources.kernel_files())
def test_nvrtc_compiles_every_kernel_without_spills(file, architecture):
    cupy = pytest.importorskip("cupy", reason="needs the extra gpu")
    if architecture < 75 and cupy.cuda.nvrtc.getVersion() >= (13, 0):
        pytest.skip("CUDA 13 has dropped this architecture")
    code, log = compile_with_nvrtc(sources.source_text(file), architecture)
    pattern = r"properties for (\w+)\s+ptxas\s+\.\s+(\d+) bytes stack frame, (\d+) bytes spill stores"
    assert {name: (stack, spills) for name, stack, spills in re.findall(pattern, log)} == {
        name: ("0", "0") for name, signature in sources.signatures().items() if signature.file == file
    }
    assert code.startswith(b"\x7fELF")
    assert not re.search(r"kernels\.cu.*warning", log)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="the CUDA toolkit is not installed")
def test_nvcc_compiles_the_files_as_they_stand(tmp_path):
    files = sorted(sources.kernel_folder().glob("*.cu"))
    subprocess.run(["nvcc", "-std=c++17", "-ptx", "-Werror=all-warnings", *files], cwd=tmp_path, check=True)
    code = "".join(path.read_text() for path in tmp_path.glob("*.ptx"))
    assert set(re.findall(r"\.entry (\w+)", code)) == set(sources.signatures())


def test_the_kernels_are_found_in_an_installed_package(tmp_path, monkeypatch):
    installed = shutil.copytree(sources.kernel_folder(), tmp_path / "oslalm_gpu" / "kernels")
    monkeypatch.setattr(
        sources, "__file__", str(tmp_path / "oslalm_gpu" / "backends" / "cuda" / "sources.py")
    )
    assert sources.kernel_folder() == installed.resolve()
