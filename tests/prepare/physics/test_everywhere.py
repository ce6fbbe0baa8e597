"""All three corrections give one result for any grid and device."""

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu import prepare
from oslalm_gpu.model.settings import DeviceSettings
from tests.backends.cuda.standins import installed
from tests.prepare.physics.bodies import BEAM, CPU, patient
from tests.prepare.scans import copy_of, rms

ALL = BEAM | {"fix_scatter": True, "scatter_scale": 0.02, "fix_metal": True}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    raw = patient(metal=True)[::2]
    ol.write_scan(path := tmp_path_factory.mktemp("physics") / "raw.h5", raw)
    return raw, path, ol.read_scan(path, **ALL)


def test_a_thin_grid_gets_the_correction_of_the_whole_and_says_so(scans):
    _, path, whole = scans
    job = {"grid": ol.Grid((1, 64, 64), (1, 4, 4)), "algorithm": "fbp"} | CPU
    result = ol.reconstruct(path, **job | ALL)
    assert rms(result.hu() - ol.reconstruct(whole, **job).hu()) < 0.1
    assert all(f"({name})" in " ".join(result.notes) for name in ("fix_scatter", "tube_kv", "fix_metal"))


def test_a_gpu_gets_the_very_same_correction(scans):
    raw, options = scans[0][::2].bin(1, 2), prepare.Corrections(**ALL)
    on_cpu = prepare.correct(copy_of(raw), options, device=DeviceSettings(device="cpu", threads=1))
    with installed():
        on_gpu = prepare.correct(copy_of(raw), options, device=DeviceSettings(device="cuda", threads=1))
    assert on_gpu.metadata["corrections"]["fix_metal"]
    assert np.array_equal(on_gpu.line_integrals, on_cpu.line_integrals)
