"""Runs the scripts of ``examples/``."""

import runpy
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from tests.support.paths import ROOT


@pytest.fixture
def torch():
    module = pytest.importorskip("torch", reason="needs PyTorch: run make test-torch")
    module.set_num_threads(1)  # Other tests have the other cores, and its threads wait by spinning.
    return module


def run(name, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def relative_error(image, truth):
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def import_torchvision(torch):
    """DeepInverse imports it, and uses none of its compiled operators here. Beside a CPU build of PyTorch,
    those of PyPI's torchvision do not load, and its import fails at two of them unless they are declared."""
    try:
        import torchvision
    except RuntimeError as error:
        if "torchvision::nms does not exist" not in str(error):
            raise
        for module in [name for name in sys.modules if name.split(".")[0] == "torchvision"]:
            del sys.modules[module]
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor dets, Tensor scores, float iou) -> Tensor")
        import torchvision  # noqa: F401


def test_lsqr_reconstructs_a_helical_scan():
    made = run("scipy_lsqr.py")
    assert relative_error(made["volume"], made["truth"]) < 0.05


@pytest.mark.torch
@pytest.mark.skipif(not find_spec("deepinv"), reason="needs DeepInverse: run make test-torch")
def test_deepinverse_reconstructs_from_few_views(torch):
    import_torchvision(torch)
    made = run("deepinverse_tv.py")
    errors = [relative_error(made[name].numpy(), made["truth"].numpy()) for name in ("volume", "start")]
    assert errors[0] < 0.1 < 0.15 < errors[1]


@pytest.mark.torch
def test_a_network_learns_through_the_operator(tmp_path, torch):
    y, x = np.mgrid[-48:48, -48:48]
    hu = 1000 * (np.hypot(x, 1.3 * y) < 40) + 600 * (np.hypot(x - 12, y) < 6) - 1000
    np.savez(body := tmp_path / "body.npz", hu=np.repeat([hu], 16, axis=0))
    made = run("learned_reconstruction.py", body, body, "--steps", 12)
    trained, (measured, truth) = made["model"], made["scanned"](made["body"])
    torch.manual_seed(0)
    errors = [made["error_hu"](net(measured), truth) for net in (trained, made["Unrolled"](trained.op))]
    assert errors[0] < 0.9 * errors[1]
    assert max(made["found"]["network"], made["found"]["default"]) < made["found"]["FDK"]
