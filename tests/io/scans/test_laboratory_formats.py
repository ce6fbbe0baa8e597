import json
import os

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

import oslalm_gpu as ol
from oslalm_gpu.core.messages import Transcript, listening
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.prepare.alignment.center_row import settle_center_row
from oslalm_gpu.sources.shared import SharedSource
from tests.io.samples import (
    as_counts,
    assert_shows_balls,
    ball_integrals,
    circle,
    integrals,
    opened,
    read,
    save_images,
)
from tests.io.scans import vendor_files
from tests.support.paths import DATA

RTK = DATA / "rtk"
SIX_BALLS = np.array(
    [
        (-0.472, -0.697, -10.727),
        (1.417, -15.151, -8.882),
        (4.776, 8.675, -7.217),
        (-10.896, -7.352, -3.757),
        (8.110, -6.608, 3.219),
        (-8.057, 10.665, 5.643),
    ]
)


def shadow_diameter(folder):
    """Of the last ball, in the first image. A ball's squared chord falls linearly with the squared radius."""
    x, y, z = SIX_BALLS[-1]
    pixel = 0.2 * (149.2543 + y) / 867.5093
    rows, columns = np.ogrid[:2000, :2000]
    radii = np.hypot((rows - 993.5) * pixel - z, (columns - 1000.35) * pixel - x)
    ring = (radii > 1.8) & (radii < 2.6)
    chords = np.log(50_000 / tifffile.imread(folder / "balls 2_0001.tif")[ring])
    slope, intercept = np.polyfit(radii[ring] ** 2, chords**2, 1)
    return 2 * np.sqrt(-intercept / slope)


def test_the_measured_nikon_scan_gives_its_six_balls(shared):
    scan = ol.read_scan(shared / "data/nikon-balls", bin=8)
    result = ol.reconstruct(scan, ol.Grid((88, 136, 136), (0.3, 0.3, 0.3), (-2.5, 0, 0)), iterations=10)
    level = np.median(result.volume[result.volume > 0.5 * np.percentile(result.volume, 99.9)])
    labels, _ = ndimage.label(ndimage.binary_fill_holes(result.volume > level / 2))  # Each has a void.
    sizes = np.bincount(labels.ravel())[1:]
    balls = 1 + np.flatnonzero(sizes > 100)
    assert len(balls) == 6
    diameters = 0.3 * np.cbrt(6 / np.pi * sizes[balls - 1])
    # The scan's notes say 5.60 mm, but a ball's shadow in the raw image is 5.83 mm across, 4 % more. A right
    # volume agrees with the shadow, so the notes can only be held to 5 %.
    np.testing.assert_allclose(diameters, 5.6, rtol=0.05)
    np.testing.assert_allclose(diameters, shadow_diameter(shared / "data/nikon-balls"), atol=0.05)
    indices = np.array(ndimage.center_of_mass(labels > 0, labels, balls))
    centers = (result.grid.origin + 0.3 * indices)[np.argsort(indices[:, 0]), ::-1]
    spacings = [np.linalg.norm(points[:, None] - points, axis=2) for points in (centers, SIX_BALLS)]
    np.testing.assert_allclose(*spacings, atol=0.05)
    # The listed heights count from a fitted mid-plane, 0.2 mm from the header's.
    np.testing.assert_allclose(centers, SIX_BALLS - [0, 0, 0.2], atol=0.08)


HEADERS = {
    "nikon/radiogram.xtekct": ((3142, 2000, 1500), (76.7512, 1127.464), 0.0136148, (-3.365, -0.1145767)),
    "nikon/balls-7": ((512, 1000, 1000), (69.96471, 917.5093), 0.030502, (-5.211245, -0.7031701)),
    "nikon/pillars": ((128, 2000, 2000), (137.4977, 867.5092), 0.0316994, (0, -2.8125)),
    "bruker/104016.log": ((1104, 972, 1536), (27.251, 313.563), 0.01300145, (0, 0.2)),
    "bruker/104016~00.log": ((1104, 972, 1536), (27.251, 313.563), 0.01300145, (0, 0.2)),
    "bruker/Control01.log": ((3979, 2672, 4000), (40.03, 212.399), 0.00166, (0, 0.05)),
    "bruker/Swimmer01.log": ((3755, 3280, 4904), (60.68906, 272.13988), 0.00165003, (0, 0.05)),
}
CENTER_ROWS = 999.5, 499.5, 999.5, 470, 470, 1185, 1594
FLATS = 60000, 60000, 64000, 58000, 58000, "auto", 57000


@pytest.mark.parametrize(("name", "center_row", "flat"), list(zip(HEADERS, CENTER_ROWS, FLATS, strict=True)))
def test_real_headers_read_without_images(shared, name, center_row, flat):
    shape, distances, voxel, angles = HEADERS[name]
    source = opened(shared / "data/metadata" / name)
    orbit = Orbit.of(source.geometry)
    assert source.geometry.shape == shape
    assert (orbit.source_to_axis, orbit.source_to_detector) == pytest.approx(distances, rel=1e-6)
    assert orbit.pixel_at_axis == pytest.approx((voxel, voxel), rel=1e-5)
    expected = angles[0] + angles[1] * np.arange(shape[0])
    np.testing.assert_allclose(np.degrees(orbit.angles_rad), expected, atol=1e-4)
    np.testing.assert_allclose(source.geometry.project([[[0, 0, 0]]])[0], center_row)
    assert json.loads(json.dumps(source.facts))["flat"] == flat
    assert source.facts["missing_images"] == shape[0]
    with pytest.raises(ol.InputError, match=r"0\d\.tif is missing"):
        source.read()


@pytest.mark.parametrize(
    ("aside", "roll", "tilt"), [(0, 0, 0), (1.5, 0, 0), (0, 3, 0), (0, 0, 4), (-1, 0.5, -0.6)]
)
def test_nikon_offsets_follow_the_published_model(tmp_path, aside, roll, tilt):
    """That model has z up, the first pixel at the top right, and a sample that turns."""
    lean = Rotation.from_euler("XY", [-tilt, roll], degrees=True)
    turns = lean * Rotation.from_euler("z", -30.0 * np.arange(12)[:, None], degrees=True)
    rows, columns = np.mgrid[:10, :44]
    pixels = np.stack([21.5 - columns - 0.7, np.full(rows.shape, 200), 4.5 - rows + 1.2], axis=-1)
    to_ours = turns.as_matrix() * [-1, 1, -1]
    axis = np.array([-aside, 0, 0])
    sources = ([0, -200, 0] - axis) @ to_ours
    # Our angle 0 has the source on −y, and so is turned a little when the axis is aside.
    start = Rotation.from_euler("z", -np.arctan2(sources[0, 0], -sources[0, 1])).as_matrix().T
    values = ball_integrals(sources @ start, np.einsum("rci,vij->vrcj", pixels - axis, to_ours @ start))
    keys = f"ObjectOffsetX={aside}\nObjectRoll={roll}\nObjectTilt={tilt}\n"
    keys += "DetectorOffsetX=0.7\nDetectorOffsetY=1.2\n"
    # The order of the three small turns matters by their product, a thousandth of a pixel here.
    tolerance = 1e-3 if aside and roll else 1e-4
    assert_shows_balls(read(vendor_files.nikon(tmp_path, keys, values)), tolerance=tolerance)


def test_nikon_s_older_keys_place_the_axis_at_the_top_and_bottom(tmp_path):
    path = vendor_files.nikon(tmp_path, "CentreOfRotationTop=1.0\nCentreOfRotationBottom=1.4\n")
    rows, columns = opened(path).geometry[:1].project([[[0, 0, -2.5], [0, 0, 2.5]]])
    np.testing.assert_allclose(rows, [[-0.5, 9.5]], atol=0.06)
    np.testing.assert_allclose(columns, [[22.5, 22.9]], atol=0.01)


@pytest.mark.parametrize(("name", "sign"), [("Größe 1.ANG", -1), ("_ctdata.txt", 1)])
def test_nikon_s_angle_list_wins_where_the_steps_were_uneven(tmp_path, name, sign):
    angles = np.array([0, 10, 20, 45, 90, 100, 180, 200, 250, 300, 320, 340, 360])
    path = vendor_files.nikon(tmp_path, values=integrals(circle(angles_deg=-angles[:12])))
    lines = (f"{number}:\t{sign * angle:.3f}\n" for number, angle in enumerate(angles, 1))
    (tmp_path / name).write_text("Proj\tAngle(deg)\n" + "".join(lines))
    assert_shows_balls(read(path))
    assert os.path.normcase(name) in os.path.normcase(" ".join(opened(path).assumed))


@pytest.mark.parametrize("folder", ["raw\\day 1", "E:\\scans\\Raw\\day 1\\"])
def test_nikon_s_images_may_be_in_a_windows_folder(tmp_path, folder):
    path = vendor_files.nikon(tmp_path / "raw/day 1").rename(tmp_path / "renamed.XTEKCT")
    path.write_text(vendor_files.NIKON.replace("FolderName=", f"FolderName={folder}"), "utf-8")
    assert_shows_balls(read(tmp_path))


@pytest.mark.parametrize("save", [vendor_files.nikon, vendor_files.bruker, vendor_files.waygate])
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("(um)", "(µm)").encode("latin-1"),
        lambda text: text.lower().replace("=", " = ").encode(),
        lambda text: text.replace(".", ",").encode(),
        lambda text: text.replace("00\n", "00  # checked\n").encode(),
    ],
)
def test_ordinary_vendor_folders_show_the_balls(tmp_path, save, rewrite):
    path = save(tmp_path)
    path.write_bytes(rewrite(path.read_text("utf-8")))
    for image in tmp_path.glob("*3.tif"):
        image.rename(image.with_suffix(".TIF"))
    scan = read(tmp_path)
    assert scan.geometry.views == 12
    assert_shows_balls(scan)


@pytest.mark.parametrize("save", [vendor_files.bruker, vendor_files.waygate, vendor_files.nxtomo])
@pytest.mark.parametrize("sense", [1, -1])
def test_unconfirmed_signs_are_settled_from_the_data(tmp_path, save, sense):
    near = {"source_to_axis": 40, "source_to_detector": 80}  # The sense shows only in a wide fan.
    place = tmp_path / "scan.nx" if save is vendor_files.nxtomo else tmp_path
    path = save(place, 120, sense=sense, axis_column=22.8, **near)
    with listening(transcript := Transcript()):
        geometry = ol.read_scan(path, **near).geometry
    assert np.sign(np.diff(Orbit.of(geometry).angles_rad)).tolist() == [sense] * 119
    np.testing.assert_allclose(geometry.project([[[0, 0, 0]]])[1], 22.8, atol=0.25)
    assert sum("sense" in text for text in transcript.notes) >= 2


@pytest.mark.parametrize(("line", "said"), [(13, "confirm the centre row"), (34, "from the other edge")])
def test_the_edge_that_bruker_s_optical_axis_counts_from_is_settled(tmp_path, line, said):
    near = {"source_to_axis": 60, "source_to_detector": 120}
    grains = [(center, 1.0, 0.08) for center in np.random.default_rng(0).uniform(-9, 9, (40, 3))]
    geometry = circle(rows=48, columns=64, center_row=34, angles_deg=np.arange(80) * 2.7, **near)
    save_images(tmp_path, as_counts(integrals(geometry, grains)), "bone01{:04}.tif")
    log = vendor_files.BRUKER.format(views=80, step=2.7).replace("(line)= 3", f"(line)= {line}")
    (tmp_path / "bone01.log").write_text(log.replace("=  10", "= 48").replace("= 44", "= 64"))
    with listening(transcript := Transcript()):
        found = ol.read_scan(tmp_path, **near).geometry
    np.testing.assert_allclose(found.project([[[0, 0, 0]]])[0], 34)
    assert said in transcript.notes[-1]


def test_a_centre_row_in_air_is_not_moved_to_the_object():
    geometry = circle(60, 48, center_row=40)
    rod = np.repeat(integrals(circle(60, 1)), 48, axis=1) * (np.arange(48) < 20)[:, None]
    scan = ol.Scan(rod + np.random.default_rng(0).normal(0, 0.003, rod.shape), geometry)
    assert settle_center_row(SharedSource(scan), shift=-33) == geometry


def test_a_nikon_offset_of_the_wrong_sign_is_put_right(tmp_path):
    path = vendor_files.nikon(tmp_path, "DetectorOffsetX=2\n")
    save_images(tmp_path, as_counts(integrals(circle(90, sense=-1, axis_column=23.5))), "all_{}.tif")
    scan = ol.read_scan(path, files=tmp_path / "all_*.tif", angle_step_deg=-4)
    np.testing.assert_allclose(scan.geometry.project([[[0, 0, 0]]])[1], 23.5, atol=0.25)


def test_a_description_amends_a_vendor_header(tmp_path):
    path = vendor_files.nikon(tmp_path)
    path.write_text(vendor_files.NIKON.replace("SrcToObject=200.0", "").replace("50000", "123"), "utf-8")
    with pytest.raises(ol.InputError, match="--source-to-axis"):
        read(tmp_path)
    text = f'[projections]\nheader = "{path.name}"\nflat = 50000\nmu_water = 0.02\n'
    (tmp_path / "scan.toml").write_text(text + "[geometry]\nsource_to_axis = 200", "utf-8")
    assert_shows_balls(read(tmp_path))
    assert (opened(tmp_path).format, read(tmp_path).mu_water) == ("Nikon", 0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Projections=12", "Projections=4000000000", "1,000,000"),
        ("PixelsX=44", "PixelsX=900000", "65,536"),
        ("PixelsX=44", "PixelsX=2.000", "plain digits"),
        ("PixelsX=44", "PixelsX=48", r"0001\.tif: its shape is \(10, 44\).*\(10, 48\)"),
        ("Projections=12", "Projections=15", r"0014\.tif is missing, and so are 1 more"),
        ("Projections=12", "", "lacks Projections"),
        ("=400.0", "=1,400.0", "plain number"),
        ("=400.0", "=400.0\nSrcToDetector=300", "both '400.0' and '300'"),
        ("WhiteLevel=50000", "WhiteLevel=50,000", "thousands"),
        ("Units=mm", "Units=ell", "Units is 'ell'"),
        ("[XTekCT]", "[Other]", r"no section \[XTekCT\]"),
    ],
)
def test_a_bad_vendor_header_names_the_cause(tmp_path, old, new, message):
    path = vendor_files.nikon(tmp_path)
    path.write_text(vendor_files.NIKON.replace(old, new), "utf-8")
    with pytest.raises(ol.InputError, match=message):
        read(path)


def test_a_missing_first_image_does_not_shift_the_views(tmp_path):
    vendor_files.nikon(tmp_path)
    (tmp_path / "Größe 1_0001.tif").unlink()
    with pytest.raises(ol.InputError, match=r"0001\.tif is missing"):
        read(tmp_path)
    assert_shows_balls(read(tmp_path, views="1:"))


@pytest.mark.parametrize(
    ("case", "tolerance"), [("plain", 1e-6), ("skewed", 1e-6), ("curved", 1e-6), ("parallel", 5e-3)]
)
def test_rtk_s_own_projections_fit_the_geometry_that_is_read(case, tolerance):
    assert_shows_balls(read(RTK / case), [((7, -11, -4), 9, 0.05)], tolerance)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (">70<", ">71<", "Matrix of view 1 contradicts"),
        (">70<", ">seventy<", "GantryAngle"),
        ('version="3"', 'version="9"', "version 2 or 3"),
        ("</RTKThree", "", "cut short"),
        ("<!DOCTYPE RTKGEOMETRY>", '<!DOCTYPE a [<!ENTITY b "c">]>', "EntitiesForbidden"),
    ],
)
def test_a_bad_rtk_geometry_is_refused(tmp_path, old, new, message):
    (tmp_path / "geometry.xml").write_text((RTK / "plain/geometry.xml").read_text().replace(old, new))
    with pytest.raises(ol.InputError, match=message):
        read(tmp_path / "geometry.xml", files=RTK / "plain/projections.mha")


def test_rtk_s_older_name_for_the_gantry_angle_is_read(tmp_path):
    text = (RTK / "plain/geometry.xml").read_text()
    assert "<GantryAngle>" in text
    (tmp_path / "geometry.xml").write_text(text.replace("GantryAngle>", "Angle>"))
    assert (
        read(tmp_path / "geometry.xml", files=RTK / "plain/projections.mha").geometry
        == read(RTK / "plain").geometry
    )
