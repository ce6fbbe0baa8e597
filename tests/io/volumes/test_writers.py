import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import tensorstore
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu.io.files.atomic import replacing
from oslalm_gpu.io.volumes.formats import FORMATS, beside, check_output
from oslalm_gpu.io.volumes.patient_frame import patient_matrix
from oslalm_gpu.io.volumes.reading import read_array, read_with_grid
from oslalm_gpu.model.result import PassRecord
from tests.io.samples import NUMBERS, as_counts, circle, integrals, opened, save_images
from tests.support.paths import DATA

GRID = ol.Grid((5, 6, 7), (2.5, 0.75, 1.25), center=(-40, 11, 3))
MARKER_XYZ = (5.5, 9.875, -37.5)
READABLE = [".h5", ".tif", ".tifs", ".nii", ".nii.gz", ".mha"]
ENDINGS = [*READABLE, ".nrrd", ".dcm"]


def marked(mu_water=0.02, grid=GRID):
    volume = np.full(grid.shape, 0.02, np.float32)
    volume[3, 1, 5], volume[0, 0, 0] = 0.05, 0
    history = (PassRecord(1, 0.5, 12, 0.3, 0, 14.0, cost=2.5),)
    settings = {"algorithm": "os-lalm", "upper": float("inf"), "shape": [5, 6, 7]}
    return ol.Result(volume, grid, history, mu_water, settings, ("Größe",), ("Careful.",), {"bin": 2})


def read_with_itk(path):
    if path.suffix == ".dcm":
        return SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)))
    return SimpleITK.ReadImage(path)


def brightest(image):
    values = SimpleITK.GetArrayFromImage(image)
    index = np.unravel_index(values.argmax(), values.shape)
    return image.TransformIndexToPhysicalPoint([int(number) for number in index[::-1]])


@pytest.mark.parametrize("name", ["tête 1.nii", "head.NII.GZ", "head.dcm", "head.NRRD", "tête 1.mha"])
@pytest.mark.parametrize(("mu_water", "values"), [(0.02, (-1000, 0, 1500)), (None, (0, 0.02, 0.05))])
def test_itk_finds_the_marker_in_its_place(tmp_path, name, mu_water, values):
    ol.write_volume(tmp_path / name, marked(mu_water))
    assert [path.name for path in tmp_path.iterdir()] == [name]
    # ITK knows endings only in lower case, and on Windows some of its readers only ASCII.
    image = read_with_itk((tmp_path / name).rename(tmp_path / name.lower().replace("ê", "e")))
    assert image.GetSpacing() == pytest.approx((1.25, 0.75, 2.5))
    assert brightest(image) == pytest.approx(MARKER_XYZ, abs=1e-4)
    np.testing.assert_allclose(np.unique(SimpleITK.GetArrayFromImage(image)), values, atol=values[2] * 1e-4)


@given(
    st.tuples(*[st.floats(1e-3, 5)] * 3),
    st.tuples(*[st.floats(-300, 300)] * 3),
    st.sampled_from(["HFS", "FFS", "HFP", "FFP", "HFDR", "FFDL"]),
)
def test_the_viewers_formats_agree_on_any_grid_and_position(tmp_path_factory, size, center, position):
    folder, matrix = tmp_path_factory.mktemp("volumes"), patient_matrix(position)
    result = replace(marked(grid=ol.Grid((5, 6, 7), size, center)), metadata={"to_lps": matrix.tolist()})
    marker = matrix @ (np.add(center, np.multiply(size, (1, -1.5, 2))))[::-1]
    assert np.linalg.det(matrix) == pytest.approx(1)
    for name in ("v.nii", "v.dcm", "v.nrrd", "v.mha"):
        ol.write_volume(folder / name, result)
        assert brightest(read_with_itk(folder / name)) == pytest.approx(marker, abs=1e-4)
    for name in ("v.nii", "v.mha"):
        volume, grid = read_with_grid(folder / name)
        np.testing.assert_allclose(volume, result.volume, atol=1e-8)
        np.testing.assert_allclose(grid.bounds, result.grid.bounds, atol=1e-4)


def test_nifti_states_both_forms_and_its_unit(tmp_path):
    ol.write_volume(tmp_path / "v.nii", marked())
    header = nibabel.load(tmp_path / "v.nii").header
    assert (header["qform_code"], header["sform_code"], header.get_xyzt_units()[0]) == (1, 1, "mm")
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-6)


def test_dicom_keeps_metal_instead_of_clipping_it(tmp_path):
    ol.write_volume(tmp_path / "v.dcm", marked(mu_water=0.0005))
    assert SimpleITK.GetArrayFromImage(read_with_itk(tmp_path / "v.dcm")).max() == pytest.approx(
        99_000, abs=3
    )
    slices = [pydicom.dcmread(path) for path in sorted((tmp_path / "v.dcm").iterdir())]
    assert [image.InstanceNumber for image in slices] == [1, 2, 3, 4, 5]
    assert len({image.SOPInstanceUID for image in slices}) == 5


def _tiff_for_itk(path):
    """ITK reads the pixels, but applies none of ImageJ's calibration."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    image = SimpleITK.ReadImage(files if path.is_dir() else path)
    with tifffile.TiffFile(files[0]) as file:
        keys, (per_x, per_y) = file.imagej_metadata, file.pages.first.resolution
    assert keys["unit"] == "mm"
    size = np.array([1 / per_x, 1 / per_y, keys["spacing"]])
    return SimpleITK.GetArrayFromImage(image), size, -size * [keys[f"{axis}origin"] for axis in "xyz"]


def _hdf5_for_itk(path):
    with h5py.File(path) as file:
        volume = file["volume"]
        return volume[:], volume.attrs["voxel_size_zyx"][::-1], volume.attrs["origin_zyx"][::-1]


def _zarr_for_itk(path):
    level = json.loads((path / ".zattrs").read_text())["multiscales"][0]["datasets"][0]
    place = {"driver": "zarr", "kvstore": {"driver": "file", "path": str(path / level["path"])}}
    values = tensorstore.open(place).result().read().result()
    return values, *(step[step["type"]][::-1] for step in level["coordinateTransformations"])


@pytest.mark.parametrize("ending", [row.endings[0] for row in FORMATS])
def test_every_format_has_the_marker_in_the_same_place(tmp_path, ending):
    ol.write_volume(path := tmp_path / f"v{ending}", marked())
    helpers = {".tif": _tiff_for_itk, ".tifs": _tiff_for_itk, ".h5": _hdf5_for_itk, ".zarr": _zarr_for_itk}
    if ending in helpers:
        values, size, origin = helpers[ending](path)
        image = SimpleITK.GetImageFromArray(values)
        image.SetSpacing(size)
        image.SetOrigin(origin)
    else:
        image = read_with_itk(path)
    assert brightest(image) == pytest.approx(MARKER_XYZ, abs=1e-4)


def test_a_tiff_stack_is_one_of_slices_for_imagej(tmp_path):
    ol.write_volume(tmp_path / "v.tif", marked())
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert file.series[0].axes == "ZYX"


def test_a_folder_of_slices_keeps_its_grid_and_names_a_gap(tmp_path):
    ol.write_volume(path := tmp_path / "v.tifs", marked())
    np.testing.assert_allclose(read_with_grid(path)[1].bounds, GRID.bounds, atol=1e-6)
    (path / "slice-00002.tif").unlink()
    with pytest.raises(ol.InputError, match=r"slice-00002\.tif: this slice is missing"):
        read_array(path)


def test_a_foreign_metaimage_is_a_bare_array_and_a_mask_keeps_its_values(tmp_path):
    mask = (marked().volume > 0.03).astype(np.uint8)
    SimpleITK.WriteImage(image := SimpleITK.GetImageFromArray(mask), tmp_path / "bare.mha")
    assert read_with_grid(tmp_path / "bare.mha")[1] is None
    ol.write_volume(tmp_path / "v.mha", marked())
    image.SetMetaData("oslalm", SimpleITK.ReadImage(tmp_path / "v.mha").GetMetaData("oslalm"))
    SimpleITK.WriteImage(image, tmp_path / "heir.mha")
    for name in ("bare.mha", "heir.mha"):
        np.testing.assert_array_equal(read_array(tmp_path / name), mask)


def test_a_volume_beside_its_scan_is_not_taken_for_projections(tmp_path):
    shutil.copytree(DATA / "rtk/plain", tmp_path / "rtk")
    save_images(tmp_path / "bare/projections", as_counts(integrals(circle())))
    result = replace(marked(), volume=marked().volume[:4], grid=GRID[:4])
    ol.write_volume(tmp_path / "rtk/v.mha", result)
    ol.write_volume(tmp_path / "bare/v.tifs", result)
    assert opened(tmp_path / "rtk").geometry.shape == (4, 18, 24)
    assert opened(tmp_path / "bare", angle_step_deg=30, **NUMBERS).geometry.views == 12


@pytest.mark.parametrize("ending", READABLE)
@pytest.mark.parametrize("slices", [1, 3, 5])
def test_a_written_volume_comes_back_as_an_array_in_attenuation(tmp_path, ending, slices):
    result = replace(marked(), volume=marked().volume[:slices], grid=GRID[:slices])
    ol.write_volume(tmp_path / f"v{ending}", result)
    np.testing.assert_allclose(read_array(tmp_path / f"v{ending}"), result.volume, atol=1e-8, strict=True)


def test_a_foreign_nifti_is_turned_to_our_axes(tmp_path):
    nibabel.Nifti1Image(marked().volume[:, ::-1, ::-1].T, np.eye(4)).to_filename(tmp_path / "ras.nii")
    np.testing.assert_array_equal(read_array(tmp_path / "ras.nii"), marked().volume)


def test_volume_files_hold_the_whole_result(tmp_path):
    ol.write_volume(tmp_path / "v.h5", marked())
    for path in (tmp_path / "v.h5", DATA / "volume-v1.h5"):
        found, expected = vars(ol.read_volume(path)), vars(marked())
        np.testing.assert_array_equal(found.pop("volume"), expected.pop("volume"), strict=True)
        assert found == expected
        with h5py.File(path) as file:
            assert dict(file.attrs) == {"format": "oslalm-volume", "version": 1, "mu_water": 0.02}
            assert file["volume"].attrs["origin_zyx"].tolist() == [-45, 9.125, -0.75]
    np.testing.assert_allclose(read_array(DATA / "volume-v1.nii"), marked().volume, atol=1e-8)


@pytest.mark.parametrize("ending", ENDINGS)
def test_output_is_replaced_only_on_request(tmp_path, ending):
    path = tmp_path / f"v{ending}"
    ol.write_volume(path, marked())
    with pytest.raises(ol.InputError, match="--overwrite"):
        ol.write_volume(path, marked())
    ol.write_volume(path, replace(marked(), volume=marked().volume[:2], grid=GRID[:2]), overwrite=True)
    assert (len(read_array(path)) if ending in READABLE else read_with_itk(path).GetDepth()) == 2
    assert list(tmp_path.iterdir()) == [path]
    assert beside(path, ".png") == tmp_path / "v.png"


def test_two_formats_of_one_name_keep_a_preview_each(tmp_path):
    for volume, preview in [("v.nii.gz", "v.png"), ("v.h5", "v.h5.png")] * 2:
        assert beside(tmp_path / volume, ".png") == tmp_path / preview
        for name in (volume, preview):
            (tmp_path / name).touch()


def test_a_bad_place_is_found_at_the_start(tmp_path):
    (tmp_path / "scan.h5").touch()
    # Windows lets few users make a symbolic link.
    (os.link if sys.platform == "win32" else os.symlink)(tmp_path / "scan.h5", tmp_path / "link.h5")
    (tmp_path / "mine.dcm").mkdir()
    (tmp_path / "mine.dcm/notes.txt").touch()
    (tmp_path / "mine.tifs").mkdir()
    (tmp_path / "mine.tifs/view_1.tif").touch()
    for name, message in (
        ("mine.tifs", "never replaced"),
        ("v.vtk", "names no format"),
        ("absent/v.h5", "does not exist"),
        ("link.h5", "an input"),
        ("mine.dcm", "never replaced"),
        ("v" * 300 + ".h5", "cannot write there"),
    ):
        with pytest.raises(ol.InputError, match=message):
            check_output(tmp_path / name, overwrite=True, inputs=[tmp_path / "scan.h5"])


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "v.h5").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "v.h5") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


OUT_OF_ROOM = """
import resource, sys
import numpy as np
import oslalm_gpu as ol
from oslalm_gpu.core.errors import RunError

result = ol.Result(np.random.default_rng(0).random((8, 128, 128)), ol.Grid((8, 128, 128), (1, 1, 1)))
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in sys.argv[1:]:
    try:
        ol.write_volume(path, result, overwrite=True)
    except RunError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_running_out_of_room_leaves_every_old_output_whole(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    paths = [tmp_path / f"v{ending}" for ending in ENDINGS]
    for path in paths:
        ol.write_volume(path, marked())
    before = contents()
    run = subprocess.run([sys.executable, "-Bc", OUT_OF_ROOM, *paths], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("could not be written") == len(paths)
    assert contents() == before
