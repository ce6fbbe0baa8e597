"""A header that announces far more images than there are is refused before anything is made for each."""

import re
import tracemalloc

import numpy as np
import pytest

import oslalm_gpu as ol
from tests.io.samples import assert_shows_balls, opened, read
from tests.io.scans import micro_ct_files, vendor_files

VAST = 900_000
WRITERS = {
    "nikon": (vendor_files.nikon, r"Projections=12"),
    "bruker": (vendor_files.bruker, r"Of Files= +12"),
    "waygate": (vendor_files.waygate, r"NumberImages=12"),
    "flexray": (lambda folder: micro_ct_files.flexray(folder, extra="# projections : 12\n"), r"ions : 12"),
}


def announcing(folder, scanner, count):
    write, key = WRITERS[scanner]
    path = write(folder)
    text = re.sub(key, lambda found: found[0].replace("12", str(count)), path.read_text("utf-8"))
    path.write_text(text, "utf-8")
    return path


def check_refused_cheaply(path, message):
    """Memory stands for the work, since no test is timed."""
    tracemalloc.start()
    try:
        with pytest.raises(ol.InputError, match=f"{path.name}: .*{message}"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * VAST
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("scanner", WRITERS)
def test_a_vast_count_is_refused(tmp_path, scanner):
    assert_shows_balls(read(announcing(tmp_path, scanner, 12), views="0:12"))
    check_refused_cheaply(announcing(tmp_path, scanner, VAST), r"900,000 images, and 1\d are there")


@pytest.mark.parametrize("scanner", ["nikon", "bruker", "waygate"])
def test_a_header_without_images_is_shown_unless_its_count_is_vast(tmp_path, scanner):
    path = announcing(tmp_path / "scan", scanner, 12)
    assert opened(path.rename(tmp_path / path.name)).geometry.views == 12
    path = announcing(tmp_path / "scan", scanner, VAST)
    check_refused_cheaply(path.replace(tmp_path / path.name), "900,000 images, and 0 are there")


def test_a_stray_image_with_a_vast_number_is_refused(tmp_path):
    read(path := micro_ct_files.flexray(tmp_path))
    path.with_name("scan_000012.tif").rename(path.with_name(f"scan_{VAST - 1}.tif"))
    check_refused_cheaply(path, "900,000 images, and 13 are there")


def test_a_zeiss_file_with_a_vast_count_is_refused(tmp_path):
    read(micro_ct_files.zeiss(tmp_path))
    path = micro_ct_files.zeiss(tmp_path, changes={"ImageInfo/NoOfImages": np.uint32(VAST)})
    check_refused_cheaply(path, "900,000 images")
