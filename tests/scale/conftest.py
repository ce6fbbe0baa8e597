import pytest

import oslalm_gpu as ol
from tests.scale.scans import GEOMETRIES, make_scan, spoiled


@pytest.fixture(scope="session")
def scans():
    return {kind: make_scan(kind) for kind in GEOMETRIES}


@pytest.fixture(scope="session")
def scan_files(scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    every = scans | {f"spoiled-{kind}": spoiled(scans[kind]) for kind in ("axial", "helical")}
    for kind, scan in every.items():
        ol.write_scan(folder / f"{kind}.h5", scan)
    return {kind: folder / f"{kind}.h5" for kind in every}
