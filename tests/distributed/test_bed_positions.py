import pytest

import oslalm_gpu as ol
from tests.distributed.test_ranks import ended, launched, pytestmark  # noqa: F401
from tests.plan.paths import bed_positions
from tests.support.jobs import COMMAND, ONE_THREAD, rms_hu, status_of, volume_of
from tests.support.scans import exact_scan


@pytest.mark.parametrize("flags", [["--algorithm", "fbp"], ["--iterations", "2", "--subsets", "3"]], ids=str)
def test_ranks_match_one_process_on_bed_positions_in_any_order(tmp_path, flags):
    ol.write_scan(scan := tmp_path / "scan.h5", exact_scan(bed_positions([0, 44, -16], alternate=True)))
    job = "reconstruct", scan, *ONE_THREAD, *flags, "--no-check-geometry", "-o"
    assert status_of(*job, tmp_path / "one.h5") == 0
    status, said = ended(launched(3, *COMMAND, *job, tmp_path / "three.h5", "--mpi"))
    assert status == 0, said
    assert volume_of(tmp_path / "one.h5").max() > 0.02
    assert rms_hu(volume_of(tmp_path / "three.h5"), volume_of(tmp_path / "one.h5")) < 0.05
