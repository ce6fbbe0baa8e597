import numpy as np
import olefile
import psutil
import pytest
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.simulate.shapes import Shape, voxelize
from tests.io.samples import BALLS, assert_shows_balls, circle, opened, read
from tests.io.scans.micro_ct_files import zeiss


def test_each_view_has_its_own_shift_also_past_the_first_hundred(tmp_path):
    zeiss(tmp_path, views=102)
    (tmp_path / "balls_Drift.txrm").write_bytes((tmp_path / "balls.txrm").read_bytes())
    assert_shows_balls(scan := read(tmp_path))
    assert scan.metadata == {"tube_kv": 80}


@pytest.mark.parametrize("flip", ["flip_rows", "flip_columns"])
def test_the_shifts_turn_with_the_images(tmp_path, flip):
    plain, flipped = (opened(zeiss(tmp_path), **{flip: value}).geometry for value in (False, True))
    step = plain.v if flip == "flip_rows" else plain.u
    before, after = (((one.detector - circle().detector) * step).sum(axis=1) for one in (plain, flipped))
    assert np.ptp(before) > 2
    np.testing.assert_allclose(after, -before, atol=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_axis_and_the_sense_come_from_the_data(tmp_path, sense):
    near = {"source_to_axis": 40, "source_to_detector": 80}  # The sense shows only in a wide fan.
    scan = ol.read_scan(zeiss(tmp_path, 90, sense=sense, axis_column=23.25, rows=16, **near))
    truth = read(tmp_path, axis_column=23.25, sense="stated" if sense > 0 else "reversed")
    assert_shows_balls(truth)
    np.testing.assert_allclose(scan.geometry.detector, truth.geometry.detector, atol=0.15)


def _several_references(streams):
    flat = streams.pop("ReferenceData/Image")
    several = {"DataType": np.uint32(10), "Image1": 0.9 * flat, "Image2": 1.1 * flat}
    return streams | {f"MultiReferenceData/{name}": value for name, value in several.items()}


def _shorter_reference(streams):
    flat = streams["ReferenceData/Image"] / 4
    return streams | {"ReferenceData/Image": flat, "ReferenceData/ImageInfo/ExpTimes": np.float32(0.5)}


def _in_capitals(streams):
    return {name.upper(): value for name, value in streams.items()}


@pytest.mark.parametrize("changes", [_several_references, _shorter_reference, _in_capitals])
def test_other_layouts_give_the_same_scan(tmp_path, changes):
    assert_shows_balls(read(zeiss(tmp_path, changes=changes)))


def test_the_table_of_sectors_is_read_once(tmp_path, monkeypatch):
    tables, load = [], olefile.OleFileIO.loadfat
    monkeypatch.setattr(olefile.OleFileIO, "loadfat", lambda *given: tables.append(load(*given)))
    reader = opened(path := zeiss(tmp_path))
    for _ in range(3):
        assert_shows_balls(reader.read())
    assert len(tables) == 1
    assert str(path) not in [file.path for file in psutil.Process().open_files()]


def test_a_stopped_scan_keeps_its_views(tmp_path):
    path = zeiss(tmp_path, changes={"ImageInfo/ImagesTaken": np.uint32(9), "ImageData1/Image10": None})
    assert opened(path).warnings == ["The scan was stopped after 9 of its 12 views."]
    assert_shows_balls(read(path))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ImageInfo/AcquisitionMode": np.uint32(2)}, "a volume"),
        ({"ImageInfo/Angles": np.float32([np.nan, *range(11)])}, "Angles does not give a number for each"),
        ({"Alignment/X-Shifts": np.zeros(5, np.float32)}, "X-Shifts"),
        ({"ImageData1/Image7": None}, "Image7 has 0 bytes"),
        ({"ReferenceData/Image": np.ones(7, np.float32)}, "--flat auto"),
        ({"ImageInfo/StoRADistance": None}, "source_to_axis|pixel_size"),
    ],
)
def test_a_broken_file_names_its_fault(tmp_path, changes, message):
    with pytest.raises(ol.InputError, match=f"balls.txrm: .*({message})"):
        read(zeiss(tmp_path, changes=changes))


def test_a_real_file_s_shifts_bring_its_chip_into_focus(shared):
    scan = read(shared / "data/metadata/zeiss-txrm-chip")
    geometry = scan.geometry
    assert geometry.shape == (7, 256, 256)
    pitch = np.linalg.norm(geometry.u[0])
    assert pitch == pytest.approx(0.15579e-3, rel=1e-4)
    fine, coarse = (ndimage.gaussian_filter(scan.line_integrals, (0, size, size)) for size in (0.8, 4))
    detail = fine - coarse - np.median(fine - coarse, axis=0)  # The file has no flat.
    shifts = (geometry.detector * geometry.u).sum(axis=1)[:, None] / pitch**2
    z, x = np.mgrid[-100:100:2, -110:-32].reshape(2, -1)

    def sharpness(factor, depth, axis):
        """Of the plane at that depth, back-projected with so many times the shifts."""
        row, column = geometry.project(pitch * np.stack([x, depth + 0 * x, z], axis=1)[None])
        places = np.stack([row, column + axis + (1 - factor) * shifts], axis=1)
        views = [ndimage.map_coordinates(*pair, order=1) for pair in zip(detail, places, strict=True)]
        return np.mean(np.sum(views, axis=0) ** 2) / np.mean(np.square(views))

    wrong, none, right = (
        max(sharpness(factor, depth, axis) for depth in range(-12, 13, 2) for axis in (-15, -10, -5, 0))
        for factor in (-1, 0, 1)
    )
    assert right > none > wrong


def test_a_dithered_scan_comes_out_sharp_only_with_its_shifts(tmp_path):
    grid = ol.Grid((4, 44, 44), (0.5, 0.5, 0.5))
    truth = voxelize([Shape(center, (radius,) * 3, value) for center, radius, value in BALLS], grid)

    def error(changes):
        path = zeiss(tmp_path, 60, changes, rows=16)
        options = {"axis_column": 21.5, "sense": "stated", "iterations": 6, "threads": 1}
        return np.sqrt(np.mean((ol.reconstruct(path, grid, **options).volume - truth) ** 2))

    assert error({}) < 0.5 * error(dict.fromkeys(["Alignment/X-Shifts", "Alignment/Y-Shifts"]))
