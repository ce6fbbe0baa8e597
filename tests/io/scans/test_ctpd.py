import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK

import oslalm_gpu as ol
from oslalm_gpu.cli.main import main
from oslalm_gpu.model.geometry import Orbit
from tests.io.samples import assert_shows_balls, integrals, opened, read
from tests.io.scans.ctpd_files import BODY, WATER, Helix, in_our_frame

BALLS = in_our_frame(BODY)


@pytest.mark.parametrize(
    "helix",
    [
        Helix(views=30),
        Helix(rows_first=True),
        Helix(explicit=True),
        Helix(manufacturer="GE MEDICAL SYSTEMS", spots=((0, 0, 0),)),
        Helix(pitch=0.0),
    ],
)
def test_the_geometry_that_is_read_explains_the_files(tmp_path, helix):
    helix.write(tmp_path / "case/series")
    scan = read(tmp_path)
    assert_shows_balls(scan, BALLS, tolerance=1e-3)
    photons = np.array([helix.photons(view) for view in range(helix.views)])[:, None]
    np.testing.assert_allclose(scan.weights, photons * np.exp(-scan.line_integrals), rtol=1e-5)
    assert scan.mu_water == WATER


def test_the_focal_spots_and_ge_s_column_can_be_overridden(tmp_path):
    helix = Helix(views=32, manufacturer="GE")
    paths = helix.write(tmp_path)
    assert Orbit.of(opened(paths[3]).geometry).focal_spots == 2
    fixed = read(tmp_path, focal_spot_shifts=False)
    assert Orbit.of(fixed.geometry).focal_spots == 1
    assert np.abs(integrals(fixed.geometry, BALLS) - fixed.line_integrals).max() > 0.05
    stored = helix.columns - helix.central[0] - 1
    assert f"--axis-column {stored:g}" in " ".join(opened(tmp_path).assumed)
    assert not opened(tmp_path, axis_column=stored).assumed


@pytest.mark.parametrize(("text", "water"), [("0.02", 0.02), ("0.192", 0.0192)])
def test_water_is_text_in_either_unit(tmp_path, text, water):
    Helix(water=text).write(tmp_path)
    assert opened(tmp_path).mu_water == pytest.approx(water)


def test_only_the_wanted_views_are_loaded(tmp_path):
    paths = Helix().write(tmp_path)
    source = opened(tmp_path)
    for path in paths[:4]:
        path.write_bytes(b"")
    assert_shows_balls(source.read(slice(4, 9)), BALLS, tolerance=1e-3)


def test_a_z_range_on_the_command_line_loads_only_its_views(tmp_path):
    paths = Helix(views=192, views_per_turn=32, columns=48, du=4).write(tmp_path / "in")
    for path in paths[:32] + paths[-32:]:
        path.write_bytes(path.read_bytes()[:-99])
    slab = "--center 100 0 0 --shape 2 48 48 --voxel-size 2 2 2 --iterations 2"
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", str(tmp_path / "in"), "-o", str(tmp_path / "slab.nii"), *slab.split()])
    image = SimpleITK.ReadImage(tmp_path / "slab.nii")
    assert image[image.TransformPhysicalPointToIndex((18, -10, 101))] == pytest.approx(100, abs=40)


def test_spectra_are_never_mixed(tmp_path):
    Helix().write(tmp_path)
    Helix(views=5).write(tmp_path, spectrum=2, first=13)
    with pytest.raises(ol.InputError, match="spectra 1, 2"):
        opened(tmp_path)
    assert opened(tmp_path, entry="2").geometry.views == 5


def _changed(change):
    def damage(path):
        data = pydicom.dcmread(path)
        change(data)
        data.save_as(path)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "InstanceNumber 6 is missing"),
        (lambda path: shutil.copy(path, path.with_name("copy.dcm")), "both view 6"),
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "{}.*cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:400]), "{}.*cut short"),
        (lambda path: path.write_bytes(b""), "{}.*empty"),
        (_changed(lambda data: data.remove_private_tags()), "{}.*reconstructed image"),
        (_changed(lambda data: data.pop(0x7033100C)), r"{}.*\(7033,100C\) is missing"),
        (_changed(lambda data: setattr(data, "Rows", 39)), "{}.*detector is 6 × 40"),
        (_changed(lambda data: setattr(data, "SeriesInstanceUID", "2.25.8")), "different series"),
    ],
)
def test_a_damaged_series_names_the_file(tmp_path, damage, message):
    path = Helix().write(tmp_path)[5]
    damage(path)
    with pytest.raises(ol.InputError, match=message.format(path.name)):
        read(tmp_path)


@pytest.mark.parametrize("keep", [False, True])
def test_identifiers_are_copied_only_on_request(tmp_path, keep):
    Helix().write(tmp_path / "in")
    scan = read(tmp_path / "in", keep_identifiers=keep)
    result = ol.Result(np.zeros((2, 3, 4)), ol.Grid((2, 3, 4), (1, 1, 1)), metadata=scan.metadata)
    ol.write_scan(tmp_path / "scan.h5", scan)
    for name in ("volume.h5", "volume.dcm"):
        ol.write_volume(tmp_path / name, result)
    for name in ("scan.h5", "volume.h5", "volume.dcm/slice-00001.dcm"):
        assert (b"ID-4711" in (tmp_path / name).read_bytes()) == keep
    assert pydicom.dcmread(tmp_path / name).PatientName == ("Fantôme^Test" if keep else "")
    assert "identifiers" not in read(tmp_path / "scan.h5").metadata


@pytest.mark.parametrize(
    ("manufacturer", "position", "lps"),
    [
        ("SIEMENS", "HFS", (18, -10, 102)),
        ("SIEMENS", "FFS", (-18, -10, -102)),
        ("SIEMENS", "HFP", (-18, 10, 102)),
        ("SIEMENS", "HFDL", (-10, -18, 102)),
        ("GE", "FFS", (-18, -10, 102)),
    ],
)
def test_the_volume_is_written_in_the_patient_s_frame(tmp_path, manufacturer, position, lps):
    Helix(manufacturer=manufacturer, position=position).write(tmp_path / "in")
    grid = ol.Grid.from_origin((3, 4, 5), (2, 1, 3), (102, -10, 18))
    volume = np.zeros(grid.shape)
    volume[0, 0, 0] = 1
    ol.write_volume(tmp_path / "out.nii", ol.Result(volume, grid, metadata=read(tmp_path / "in").metadata))
    image = SimpleITK.ReadImage(tmp_path / "out.nii")
    assert image[image.TransformPhysicalPointToIndex(lps)] == 1


def test_a_flying_focal_spot_helix_is_right_within_5_hu_and_sharper_for_its_shifts(tmp_path):
    # A quarter of a column to either side and of a row up and down, at the axis, as such scanners aim for.
    spots = [(angle, z, -4 * z) for z in (0.55, -0.55) for angle in (1e-3, -1e-3)]
    helix = Helix(views=400, views_per_turn=200, rows=12, columns=56, du=2.0, dv=2.0, pitch=0.8, spots=spots)
    balls = [((0, 0, 100), 25, WATER), ((11, 7, 101), 7, 0.1 * WATER), ((-9, -9, 99), 7, WATER)]
    balls += [((x, y, 100), 1.5, WATER) for x, y in ((0, 0), (-12, 11), (9, -14))]
    offsets = [(row, column) for row in (-0.25, 0.25) for column in (-0.25, 0.25)]
    helix.write(tmp_path, np.mean([helix.integrals(balls, *offset) for offset in offsets], axis=0))
    grid = ol.Grid((9, 73, 73), (0.75, 0.75, 0.75), (100, 0, 0))
    followed, ignored = (
        ol.reconstruct(ol.read_scan(tmp_path, focal_spot_shifts=shifts), grid).hu()
        for shifts in (True, False)
    )

    z, y, x = np.meshgrid(*grid.coordinates(), indexing="ij")
    depths = [
        r - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) for (a, b, c), r, _ in in_our_frame(balls)
    ]
    # Regions keep 3 mm from the edges, beside which a sharp step overshoots by about 1 %.
    water = (depths[0] > 4) & (np.max(depths[1:], axis=0) < -3)
    assert np.sqrt(np.mean(followed[water] ** 2)) < 5
    assert followed[depths[1] > 3].mean() == pytest.approx(100, abs=5)
    assert followed[depths[2] > 3].mean() == pytest.approx(1000, abs=5)

    def steepness(hu):
        return np.linalg.norm(np.gradient(hu), axis=0)[np.abs(np.max(depths[2:], axis=0)) < 0.3].mean()

    assert steepness(followed) > 1.1 * steepness(ignored)


@pytest.mark.parametrize("position", ["HFS", "FFP", ""])
def test_a_dicom_volume_gets_the_position_and_voltage_that_the_files_give(tmp_path, position):
    Helix(position=position).write(tmp_path / "scan")
    grid = ol.Grid((1, 2, 2), (1, 1, 1))
    result = ol.Result(np.ones(grid.shape), grid, metadata=read(tmp_path / "scan").metadata)
    ol.write_volume(tmp_path / "v.dcm", result)
    image = pydicom.dcmread(tmp_path / "v.dcm/slice-00001.dcm")
    assert (image.PatientPosition, image.KVP) == (position, 120)
