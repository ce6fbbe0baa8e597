import codecs
import json
import tracemalloc
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import oslalm_gpu as ol
from oslalm_gpu.core.messages import Listener, listening
from tests.io.samples import (
    AIR,
    DESCRIPTION,
    NUMBERS,
    as_counts,
    assert_shows_balls,
    circle,
    described,
    integrals,
    opened,
    read,
    save_images,
)

COUNTS = as_counts(integrals(circle()))
FLAGS = {**NUMBERS, "angle_step_deg": 30, "flat": AIR}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return described(tmp_path_factory.mktemp("clean"))


def test_images_are_read_in_natural_order_from_the_file_or_its_folder(clean):
    for path in (clean, clean.parent):
        scan = read(path)
        assert scan.geometry == circle()
        assert_shows_balls(scan)
        np.testing.assert_array_equal(scan.weights, COUNTS)


def test_flags_alone_describe_a_folder_of_images(clean):
    assert_shows_balls(read(clean.parent / "projections", **FLAGS))
    with pytest.raises(ol.InputError, match="--angle-step-deg"):
        read(clean.parent / "projections")


def test_every_geometry_key_reaches_the_rays(tmp_path):
    keys = {"axis_column": 20.25, "center_row": 3.5, "roll_deg": 2.0, "detector": "curved"}
    angles = 10 - 45 * np.arange(12)
    numbers = NUMBERS | keys | {"pixel_size": (1.5, 1.0), "feed_per_turn": -4}
    geometry = ol.Geometry.helical(angles_deg=angles, rows=10, columns=44, **numbers)
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in numbers.items())
    text = f"{DESCRIPTION.partition('source_to_axis')[0]}{lines}angle_step_deg = -45\nangle_start_deg = 10"
    scan = read(described(tmp_path, text, as_counts(integrals(geometry))))
    assert scan.geometry == geometry
    assert_shows_balls(scan)


def test_transposing_comes_before_flipping_and_turns_the_fields_too(tmp_path):
    gain = np.random.default_rng(1).uniform(0.5, 1, COUNTS.shape[1:])

    def stored(images):
        return np.rint(200 + images[:, ::-1].swapaxes(1, 2)).astype(np.uint16)

    keys = 'flat = "projections/flat*"\ndark = 200\ntranspose = true\nflip_rows = true'
    path = described(tmp_path, DESCRIPTION.replace("flat = 50000", keys), stored(COUNTS * gain))
    save_images(tmp_path / "projections", stored(AIR * gain * [[[0.9]], [[1]], [[1.1]]]), "flat_{}.tif")
    assert_shows_balls(read(path))


def test_flags_override_the_description(clean):
    angles = [-30.0 * view for view in range(12)]
    scan = read(clean, angles_deg=angles, axis_column=20, source_to_axis=150, flat=2 * AIR)
    assert scan.geometry == circle(sense=-1, axis_column=20, source_to_axis=150)
    np.testing.assert_allclose(scan.line_integrals, read(clean).line_integrals + np.log(2), atol=1e-5)
    assert read(clean, sense="reversed").geometry == circle(sense=-1)


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["a/b"], file["other"] = COUNTS, COUNTS[:2]


def _matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/counts"] = COUNTS.T


def _each(save):
    return lambda path: [
        save(path.with_name(path.name.replace("*", str(n))), x) for n, x in enumerate(COUNTS)
    ]


def _lzw_pages(path):
    first, *rest = map(Image.fromarray, COUNTS)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


RAW = {"raw_shape": (10, 44), "raw_type": ">u2", "raw_offset": 3}
STACKS = {
    "pages.tif": (lambda path: tifffile.imwrite(path, COUNTS, compression="zlib"), {}),
    "big-endian.tiff": (lambda path: tifffile.imwrite(path, COUNTS, byteorder=">"), {}),
    "one-directory.tif": (lambda path: tifffile.imwrite(path, COUNTS, imagej=True, truncate=True), {}),
    "appended.tif": (lambda path: [tifffile.imwrite(path, image, append=True) for image in COUNTS], {}),
    "lzw.tif": (_lzw_pages, {}),
    "part-*.tif": (
        lambda path: [tifffile.imwrite(path.with_name(f"part-{n}.tif"), COUNTS[n : n + 6]) for n in (0, 6)],
        {},
    ),
    "*.png": (_each(lambda path, image: Image.fromarray(image).save(path)), {}),
    "grey-as-rgb*.tif": (_each(lambda path, image: tifffile.imwrite(path, np.dstack([image] * 3))), {}),
    "stack.npy": (lambda path: np.save(path, COUNTS), {}),
    "*.npy": (_each(np.save), {}),
    "astra.npy": (lambda path: np.save(path, COUNTS.swapaxes(0, 1)), {"axes": "row,view,column"}),
    "stack.npz": (lambda path: np.savez(path, counts=COUNTS, angles=np.arange(12)), {}),
    "stack.mat": (lambda path: scipy.io.savemat(path, {"scan": {"counts": COUNTS, "kV": 80}}), {}),
    "large.mat:scan.counts": (_matlab_hdf5, {}),
    "stack.h5:/a/b": (_hdf5, {}),
    "stack.raw": (lambda path: path.write_bytes(b"abc" + COUNTS.astype(">u2").tobytes()), RAW),
    "*.dat": (_each(lambda path, image: path.write_bytes(b"abc" + image.astype(">u2").tobytes())), RAW),
}


@pytest.mark.parametrize("name", STACKS)
def test_every_container_gives_the_same_scan(tmp_path, name):
    save, options = STACKS[name]
    save(tmp_path / name.partition(":")[0])
    (tmp_path / "scan.toml").write_text(DESCRIPTION.replace("projections/*.tif", name))
    source = opened(tmp_path, **options)
    assert_shows_balls(source.read())
    assert_shows_balls(source.read(np.array([1, 2, 7, 11]), slice(3, 6)))


def test_a_sinogram_and_its_angles_come_out_of_a_matlab_structure(shared):
    file = shared / "data/htc2022/htc2022_ta_full.mat"
    numbers = {"source_to_axis": 410.66, "source_to_detector": 553.74, "pixel_size": 0.2}
    angles = f"{file}:CtDataFull.parameters.angles"
    scan = read(f"{file}:CtDataFull.sinogram", values="line-integrals", angles_deg=angles, **numbers)
    assert scan.geometry == circle(720, 1, 560, **numbers)
    sinogram = scipy.io.loadmat(file, simplify_cells=True)["CtDataFull"]["sinogram"]
    np.testing.assert_allclose(scan.line_integrals[:, 0], sinogram[:720], atol=1e-6)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.upper().encode(),
        lambda text: text.replace("/", "\\").encode(),
        lambda text: text.replace("/", "\\\\").encode(),
        lambda text: text.replace("/", "\\").replace('"mes', '"D:\\new\\mes').encode(),
        lambda text: text.replace("é", "e\u0301").encode(),
    ],
)
def test_ordinary_descriptions_read_like_clean_ones(tmp_path, rewrite):
    folder = tmp_path / "scan [2]"
    save_images(folder / "mes données", COUNTS, "tête {}.TIF")
    (folder / "mes données/._tête 0.TIF").write_bytes(b"resource fork")
    (folder / "scan.toml").write_bytes(rewrite(DESCRIPTION.replace("projections/", "mes données/t")))
    assert_shows_balls(read(folder))


def test_previews_and_a_repeated_last_view_are_left_out(tmp_path):
    path = described(tmp_path, images=COUNTS[[*range(12), 0]])
    save_images(tmp_path / "projections", COUNTS[:1], "preview.tif")
    save_images(tmp_path / "projections", COUNTS[[*range(12), 0], ::2, ::2], "view_{}_small.tif")
    source = opened(path)
    assert source.geometry == circle()
    assert_shows_balls(source.read())
    assert "preview.tif" in " ".join(source.assumed)


def test_a_helix_keeps_its_last_view(tmp_path):
    assert opened(described(tmp_path, images=COUNTS[[*range(12), 0]]), feed_per_turn=3).geometry.views == 13


@given(
    st.integers(0, 5),
    st.integers(1, 3),
    st.tuples(st.integers(0, 2), st.integers(8, 10)),
    st.tuples(st.integers(0, 12), st.integers(30, 44)),
    st.tuples(st.integers(1, 3), st.integers(1, 4)),
    st.sampled_from([AIR, "auto"]),
)
def test_selecting_while_reading_equals_selecting_afterwards(clean, first, step, rows, columns, bin, flat):
    expected = read(clean, flat=flat)[first::step, slice(*rows), slice(*columns)].bin(*bin)
    source = opened(clean, flat=flat, views=f"{first}::{step}", crop_rows=rows, crop_columns=columns, bin=bin)
    scan = source.read()
    assert scan.geometry == expected.geometry
    np.testing.assert_allclose(scan.line_integrals, expected.line_integrals, atol=1e-6)
    np.testing.assert_allclose(scan.weights, expected.weights, rtol=1e-5)
    part = source.read(np.array([0, 2]), slice(1, 2))
    np.testing.assert_array_equal(part.line_integrals, scan.line_integrals[[0, 2], 1:2])
    assert part.geometry == scan.geometry[[0, 2], 1:2]


@pytest.mark.parametrize("bin", [1, 4])
def test_reading_shows_progress_and_holds_no_second_copy(tmp_path, bin):
    np.save(tmp_path / "stack.npy", np.full((96, 512, 512), 20_000, np.uint16))
    steps, listener = [], Listener()
    listener.progress = lambda task, done, total: steps.append(done / total)
    source = opened(tmp_path / "stack.npy", **FLAGS | {"angle_step_deg": 3}, bin=bin)
    tracemalloc.start()
    with listening(listener):
        scan = source.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * scan.weights.nbytes + 40e6  # The stored counts alone are 50 MB.
    assert len(steps) > 10
    assert steps == sorted(steps)
    assert steps[-1] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pixel_size", "pixle_size", "Did you mean 'pixel_size'"),
        ("[geometry]", "[geometri]", "Did you mean 'geometry'"),
        ("[geometry]", "", r"under \[geometry\]"),
        ("pixel_size = 1.0", "", "pixel_size is not known"),
        ("1.0", "1,5", "decimal point"),
        ("1.0", '"1,5"', "ambiguous"),
        ("1.0", "1e300", "absurd"),
        ("= 400", "= 100", "impossible geometry"),
        ("= 30", "= 0", "same angle"),
        ("= 30", "= 1e308", "at most 360"),
        ('"projections/*.tif"', "[]", "files is empty"),
        ("angle_step_deg = 30", "angles_deg = [0, 30]", "12 images but 2 angles"),
        ("= 30", "= 30\nangles_deg = [0]", "both given"),
        ("*.tif", "*.png", "no file matches"),
        ('"counts"', '"line-integrals"', "counts only"),
        ('"counts"\nflat = 50000', '"line-integrals"', "may be counts"),
        ("50000", "50000\ncrop_rows = [2, 11]", "within 0 to 10"),
        ("50000", '50000\nviews = "20:"', "keeps none"),
        ("50000", '50000\nheader = "scan.toml"', "leads to a description"),
    ],
)
def test_a_bad_description_names_its_file_and_the_cause(tmp_path, old, new, message):
    path = described(tmp_path, DESCRIPTION.replace(old, new))
    with pytest.raises(ol.InputError, match=message) as error:
        ol.read_scan(path)
    assert str(error.value).startswith(str(path))


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:500]),
        lambda path: path.write_bytes(b""),
        lambda path: tifffile.imwrite(path, COUNTS[0, :5]),
        lambda path: tifffile.imwrite(path, COUNTS[0].astype(np.uint8)),
        lambda path: tifffile.imwrite(path, np.dstack([COUNTS[0], COUNTS[1], COUNTS[2]])),
    ],
)
def test_a_missing_or_damaged_image_is_named(tmp_path, damage):
    path = described(tmp_path)
    damage(tmp_path / "projections/view_7.tif")
    with pytest.raises(ol.InputError, match=r"view_7\.tif"):
        read(path)


def test_a_gap_in_the_numbers_is_fine_with_an_angle_for_each_image(tmp_path):
    path = described(tmp_path)
    (tmp_path / "projections/view_7.tif").unlink()
    assert_shows_balls(read(path, angles_deg=[30 * view for view in range(12) if view != 7]))


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_cut_stack_is_refused_and_not_shortened(tmp_path, compression):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, COUNTS, compression=compression, metadata=None)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ol.InputError, match="cut short"):
        read(path, **FLAGS)


def test_a_long_stack_is_not_opened_again_for_every_chunk(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "stack.tif", np.full((6, 1024, 1024), 9, np.uint8), compression="zlib")
    source, opener = opened(tmp_path / "stack.tif", **FLAGS), Mock(wraps=tifffile.TiffFile)
    monkeypatch.setattr(tifffile, "TiffFile", opener)
    source.read()
    assert opener.call_count == 1


def test_palette_images_give_their_greys(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette([200] * 3 + [100] * 3 + [50] * 3)
    for name in ("a1.png", "a2.png", "a3.png"):
        image.save(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path, **FLAGS | {"flat": 200}).line_integrals[0], np.log([[1, 2, 4]]))


def test_two_series_of_one_size_are_ambiguous(tmp_path):
    path = described(tmp_path)
    save_images(tmp_path / "projections", COUNTS[:4], "white_{}.tif")
    with pytest.raises(ol.InputError, match=r"view_#\.tif \(12 files\) and white_#\.tif"):
        read(path)


def test_decimal_names_that_sort_two_ways_are_ambiguous(tmp_path):
    for name in ("0", "0.25", "0.5", "0.75"):
        save_images(tmp_path, COUNTS[:1], f"at_{name}.tif")
    with pytest.raises(ol.InputError, match=r"order of at_0\.5\.tif and at_0\.25\.tif"):
        read(tmp_path, **FLAGS)


def test_a_flat_of_another_size_is_refused(clean, tmp_path):
    np.save(tmp_path / "flat.npy", COUNTS[0].T)
    with pytest.raises(ol.InputError, match=r"flat is \(44, 10\).*\(10, 44\)"):
        read(clean, flat=tmp_path / "flat.npy")


def test_an_unknown_keyword_suggests_the_nearest(clean):
    with pytest.raises(ol.InputError, match="Did you mean 'axis_column'"):
        ol.read_scan(clean, axis_colum=3)


def test_a_folder_of_several_scans_lists_them(tmp_path):
    described(tmp_path / "first")
    assert opened(tmp_path).path == tmp_path / "first/scan.toml"
    described(tmp_path / "second")
    with pytest.raises(ol.InputError, match=r"first[/\\]scan\.toml, second[/\\]scan\.toml"):
        read(tmp_path)
