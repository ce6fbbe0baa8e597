import json
import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import oslalm_gpu as ol
from oslalm_gpu.cli import demo
from oslalm_gpu.cli.flags import GROUPS, flag
from oslalm_gpu.cli.main import main
from oslalm_gpu.io.files.text import read_toml
from oslalm_gpu.simulate.scanning import Scanner
from tests.support.paths import ROOT
from tests.support.scans import noisy_scan, scanner


@pytest.fixture
def oslalm(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds scan.h5. Returns the status, the output and the messages."""
    monkeypatch.chdir(tmp_path)
    ol.write_scan("scan.h5", noisy_scan(scanner()))

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_reconstruct_writes_a_volume_that_repeats_its_run(oslalm):
    status, _, said = oslalm("reconstruct scan.h5 -o v.h5 --shape 3 20 22 --center -1 0 2.5 --lower -inf")
    assert status == 0
    assert re.search(r"Device: CPU.*Pass 1: .*has settled.*Wrote v.h5, v.png", said, re.DOTALL)
    assert "\x1b" not in said
    result = ol.read_volume("v.h5")
    assert (result.grid.shape, result.grid.center, result.mu_water) == ((3, 20, 22), (-1, 0, 2.5), 0.02)
    assert np.array_equal(ol.reconstruct(ol.read_scan("scan.h5"), **result.settings).volume, result.volume)
    assert sorted(path.name for path in Path().iterdir()) == ["scan.h5", "v.h5", "v.png"]
    assert oslalm(" ".join([*result.metadata["command"][1:], "--overwrite"]))[0] == 0
    assert np.array_equal(ol.read_volume("v.h5").volume, result.volume)


def test_flags_win_over_a_config_whose_paths_are_its_own(oslalm):
    Path("job").mkdir()
    np.save("job/mask.npy", np.arange(2 * 40 * 40).reshape(2, 40, 40) % 40 > 3)
    Path("job/c.toml").write_text(
        'iterations = 4\n[grid]\nshape = [2, 40, 40]\nmu-water = 0.019\nsupport = "mask.npy"'
    )
    assert oslalm("reconstruct scan.h5 -o v.h5 --config job/c.toml --iterations 2")[0] == 0
    result = ol.read_volume("v.h5")
    assert (len(result.history), result.mu_water) == (2, 0.019)
    assert not result.volume[..., :4].any()


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("reconstruct none.h5 -o v.h5", "", "none.h5"),
        ("reconstruct scan.h5 -o v.xyz", "", "v.xyz: its ending"),
        ("reconstruct scan.h5 -o no/v.h5", "", "does not exist"),
        ("reconstruct scan.h5 -o scan.h5 --overwrite", "", "is an input"),
        ("reconstruct scan.h5 -o v.h5 --center 500 0 0", "", "scan.h5: no ray meets the grid"),
        ("reconstruct scan.h5 -o v.h5 --center 0 70 0 --shape 2 4 4", "", "outside the scanned field"),
        ("reconstruct scan.h5 -o v.h5 --algorithm oslalm", "", "Did you mean 'os-lalm'"),
        ("reconstruct scan.h5 -o v.h5 --subsets 91", "", "only 90 views"),
        ("reconstruct scan.h5 -o v.h5 --strength -1", "", "at least 0"),
        ("reconstruct scan.h5 -o v.h5 --strength nan", "", "give a number"),
        ("reconstruct scan.h5 -o v.h5 --voxel-size 0 1 1", "", "more than 0"),
        ("reconstruct scan.h5 -o v.h5 --voxel-size 1e-9 1e-9 1e-9", "", "too large"),
        ("reconstruct scan.h5 -o v.h5 --device gpu", "", "unknown device"),
        ("reconstruct scan.h5 -o v.h5 --start scan.h5", "", "scan.h5"),
        (
            "reconstruct scan.h5 -o v.h5 --config c.toml",
            "strenght = 2",
            "c.toml: unknown key 'strenght'. Did you mean 'strength'",
        ),
        ("reconstruct scan.h5 -o v.h5 --config c.toml", "iterations = 2.5", "c.toml: iterations is 2.5"),
        (
            "reconstruct scan.h5 -o v.h5 --config c.toml",
            "bin = 2\n[a]\nbin = 3",
            "c.toml: bin is given twice",
        ),
        ("reconstruct scan.h5 -o v.h5 --config c.toml", "shape = [", "c.toml"),
        (
            "simulate c.toml -o v.h5",
            "[phantom]\nname = 'sholder'",
            "c.toml: unknown name 'sholder'. Did you mean",
        ),
        ("simulate c.toml -o v.h5", "[nosie]", "Did you mean 'noise'"),
        ("simulate c.toml -o v.h5", "", "takes a name or shapes"),
        ("simulate c.toml -o v.h5", "[geometry]\nsource_to_axis = 2000", "impossible geometry"),
        ("convert scan.h5 -o v.tif", "", "writes .h5 files only"),
        ("preview scan.h5 --strengths 1,x", "", "strengths is '1,x'"),
    ],
)
def test_bad_input_gets_a_short_message_and_writes_nothing(oslalm, line, config, message):
    Path("c.toml").write_text(config)
    status, _, said = oslalm(line)
    assert status == 2
    assert message in said.splitlines()[-1]
    assert len(said.splitlines()[-1]) < 300
    assert sorted(path.name for path in Path().iterdir()) == ["c.toml", "scan.h5"]


@pytest.mark.parametrize("taken", ["v.h5", "v.png"])
def test_nothing_is_replaced_unasked(oslalm, taken):
    Path(taken).write_text("mine")
    status, _, said = oslalm("reconstruct scan.h5 -o v.h5 --algorithm fbp")
    assert Path(taken).read_text() == "mine"
    assert status == 2
    assert re.fullmatch(rf".*{taken}: it exists already. Give --overwrite.*\n", said)
    assert {path.name for path in Path().iterdir()} == {"scan.h5", taken}


def test_counts_given_as_line_integrals_are_refused(oslalm):
    with h5py.File("scan.h5", "r+") as file:
        file["line_integrals"][...] = file["weights"][...]
    status, _, said = oslalm("reconstruct scan.h5 -o v.h5")
    assert status == 2
    assert "They may be counts" in said


def test_info_tells_what_reconstruct_does(oslalm):
    facts = json.loads(oslalm("info scan.h5 --json --strength 2")[1])
    assert oslalm("reconstruct scan.h5 -o v.h5 --strength 2 --iterations 1")[0] == 0
    settings = ol.read_volume("v.h5").settings
    assert [facts["plan"][key] for key in ("shape", "subsets")] == [settings["shape"], settings["subsets"]]
    assert facts["plan"]["beta"] == pytest.approx(2 * settings["beta"])
    assert facts["geometry"]["angle_step_deg"] == pytest.approx(4)
    assert re.search(r"turns +1\n", oslalm("info scan.h5")[1])


@pytest.mark.parametrize(
    "choice", ["--strengths 0.5,2,8", "--axis-columns 22,23.5,25", "--axis-columns around --bin 2"]
)
def test_preview_shows_panels_that_differ(oslalm, choice):
    assert oslalm(f"preview scan.h5 {choice}")[0] == 0
    picture = np.asarray(Image.open("preview.png").convert("L"), float)
    assert picture.shape[1] > 1400
    assert np.abs(picture[600:900, 60:400] - picture[600:900, 520:860]).mean() > 1


def test_the_demo_draws_its_picture(oslalm, monkeypatch):
    small = {
        "views": 120,
        "views_per_turn": 60,
        "rows": 6,
        "columns": 60,
        "pixel_size": 18,
        "feed_per_turn": 40,
    }
    monkeypatch.setitem(demo._SCAN, "geometry", small)
    assert oslalm("demo")[0] == 0
    assert np.asarray(Image.open("demo.png").convert("L")).std() > 50
    assert oslalm("demo")[0] == 2


def test_a_ct_volume_serves_as_a_phantom(oslalm):
    np.save("ct.npy", np.zeros((40, 10, 10), np.int16))
    scanner_keys = "views = 4\nrows = 1\ncolumns = 1"
    Path("c.toml").write_text(
        f"[geometry]\n{scanner_keys}\n[phantom]\nvolume = 'ct.npy'\nvoxel_size = [1, 3, 5]"
    )
    assert oslalm("simulate c.toml -o s.h5")[0] == 0
    with h5py.File("s.h5") as file:
        assert file["line_integrals"][:, 0, 0] == pytest.approx([0.6, 1, 0.6, 1], rel=1e-3)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_config_is_valid(oslalm, path):
    if "phantom" in (tables := read_toml(path)):
        assert Scanner(**tables["geometry"]).geometry().views == tables["geometry"]["views"]
    else:
        Path("c.toml").write_text(path.read_text("utf-8"), "utf-8")
        assert oslalm("reconstruct scan.h5 -o v.h5 --config c.toml")[0] == 0


def test_a_terminal_gets_a_bar_with_the_time_left(oslalm):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "oslalm_gpu", "reconstruct", "scan.h5", "-o", "v.h5", "--iterations", "40"]
    shown = b""
    with subprocess.Popen(
        line, stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    ) as process:
        os.close(theirs)
        with pytest.raises(OSError, match="Input/output"), os.fdopen(ours, "rb", 0) as screen:
            while piece := screen.read(4096) or os.read(ours, 1):
                shown += piece
    assert process.returncode == 0
    assert re.search(r"Passes.*━.*%.* left", shown.decode())


@pytest.mark.parametrize("command", ["reconstruct", "info", "preview", "convert", "simulate", "demo"])
def test_help_fits_80_columns_with_no_type_and_no_cut_name(oslalm, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    text = oslalm(f"{command} --help" + "-all" * (command not in ("simulate", "demo")))[1]
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"<\w+>|[a-z-]…", text)
    if command == "reconstruct":
        # No flag can give a function.
        names = {flag(spec.name) for group in GROUPS for spec in fields(group)} - {"--denoiser"}
        assert names | {"--no-match-resolution", "Geometry:"} <= set(text.split())


def test_help_shows_the_everyday_flags_and_the_way_to_the_others(oslalm):
    status, text = oslalm("reconstruct --help")[:2]
    shown = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text)
    assert status == 0 and 12 <= len(shown) <= 18
    assert {"--output", "--strength", "--memory", "--help-all"} <= set(shown) and "--rho" not in text


def test_choices_ignore_case(oslalm):
    Path("c.toml").write_text('potential = "HUBER"\nalgorithm = "OS_SQS"\ndevice = "CPU"\nsense = "Stated"')
    plan = json.loads(oslalm("info scan.h5 --json --config c.toml --projector Joseph")[1])["plan"]
    assert {"huber", "joseph"} <= set(re.findall(r"\w+", str(plan)))


def test_help_loads_no_numerical_library():
    script = "import sys, oslalm_gpu.cli.main as m\ntry: m.main(['--help'])\nfinally: print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "reconstruct" in loaded
    assert not {"numpy", "numba", "h5py", "matplotlib"} & set(loaded)


def test_the_docs_name_every_option():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    names = [spec.name for group in GROUPS for spec in fields(group)]
    assert [name for name in names if not re.search(rf"`{name}\b|--(no-)?{flag(name)[2:]}\b", text)] == []
