"""Runs the examples on the job pages, in their order, in a folder with the files that each page speaks of.

Each line of an ``sh`` block is an ``oslalm`` command. The ``python`` blocks share one namespace. A ``toml``
block that starts with ``# NAME.toml`` is saved under that name. Other blocks are not run.
"""

import re
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.cli.main import main
from oslalm_gpu.io.volumes.reading import read_array
from tests.io.samples import as_counts, circle, integrals, save_images
from tests.io.scans import linac_scans, vendor_files
from tests.io.scans.ctpd_files import WATER, Helix
from tests.support.paths import ROOT


def first_scan(folder):
    save_images(folder / "projections", as_counts(integrals(circle(90, 24, 48))))
    shutil.copytree(ROOT / "configs", folder / "configs")


def python(folder):
    first_scan(folder)
    geometry = circle(90, 24, 48)
    ol.write_scan(folder / "scan.h5", ol.Scan(integrals(geometry), geometry, mu_water=0.02))


def mayo(folder):
    Helix(views=288, views_per_turn=96, rows=6, columns=48, du=4).write(folder / "L014")


def micro_ct(folder):
    save_images(folder / "sample", as_counts(integrals(circle(90, 24, 48, sense=-1))), "s_{:04}.tif", first=1)
    header = vendor_files.NIKON
    for old, new in (("X=44", "X=48"), ("Y=10", "Y=24"), ("ions=12", "ions=90"), ("=30.0", "=4.0")):
        header = header.replace(old, new)
    (folder / "sample/s.xtekct").write_text(header, "utf-8")


def radiotherapy(folder):
    linac_scans.varian(folder / "pelvis", linac_scans.swaying(90), (16, 96))


PAGES = {"first-scan.md": first_scan, "mayo.md": mayo, "micro-ct.md": micro_ct, "python.md": python}
PAGES |= {"operators.md": python, "radiotherapy.md": radiotherapy}
MARKS = {
    "operators.md": [pytest.mark.torch, pytest.mark.skipif(not find_spec("torch"), reason="needs PyTorch")]
}


def run_command(line):
    words = shlex.split(line, comments=True)
    if not words:
        return
    assert words[0] == "oslalm", f"put {line!r} in a console block, which is not run"
    try:
        main(words[1:])
    except SystemExit as end:
        assert not end.code, line
    if "-o" in words:
        assert Path(words[words.index("-o") + 1]).exists(), line


@pytest.mark.parametrize("page", [pytest.param(page, marks=MARKS.get(page, ())) for page in PAGES])
def test_the_examples_run_and_give_the_object(page, tmp_path, monkeypatch):
    PAGES[page](tmp_path)
    monkeypatch.chdir(tmp_path)
    given, namespace = set(tmp_path.iterdir()), {}
    text = (ROOT / "docs" / page).read_text("utf-8")
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                run_command(line)
        elif language == "python":
            exec(compile(block, page, "exec"), namespace)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", block)):
            Path(name[1]).write_text(block, "utf-8")

    made = [path for path in set(tmp_path.iterdir()) - given if path.suffix in (".h5", ".tif", ".nii", ".gz")]
    volumes = [path for path in made if path.suffix != ".h5" or b"oslalm-volume" in path.read_bytes()]
    assert volumes
    for volume in map(read_array, volumes):
        # Every sample object is mostly water, or as dense.
        assert np.median(volume[volume > WATER / 2]) == pytest.approx(WATER, rel=0.1)
