"""``oslalm_gpu.torch.Operator``."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("torch", reason="needs PyTorch: run make test-torch")

import torch
from torch.autograd import gradcheck, gradgradcheck

import oslalm_gpu as ol
from oslalm_gpu.torch import Operator
from oslalm_gpu.torch.arrays import _Stream
from tests.backends.cuda.cases import assert_close, forward_tolerance, is_real, noise
from tests.backends.cuda.standins import installed
from tests.backends.cuda.standins.fake_torch import tensors_on
from tests.support.scans import KINDS, WATER, exact_scan, rms_hu, water

pytestmark = pytest.mark.torch
torch.set_num_threads(1)
GRID = ol.Grid((2, 3, 4), (5.0, 4.0, 3.0), (0.3, 1, -0.5))
PATHS = ["flat", "helical", "curved"]


def tiny(kind, device="cpu", **more):
    geometry = KINDS[kind](views=5, rows=2, columns=5, pixel_size=7.0)
    return Operator(ol.Projector(geometry, GRID, device, threads=1, **more))


def random(*shape, seed=0):
    return torch.from_numpy(noise(shape, seed))


def check_derivatives(op, kind, device="cpu", tolerance=1e-5, **how):
    """The maps are linear, so a step of 1 has no error of its own, and loses least to float32."""
    volume, sinogram = op.projector.domain_shape, op.projector.range_shape
    maps = [(op, volume), (op.T, sinogram)] + [(op.fdk, sinogram)] * (kind != "helical")
    for function, shape in maps:
        x = random(*shape).to(device, torch.float64).requires_grad_()
        error = tolerance * function(x).abs().max().item()
        limits = {"eps": 1.0, "atol": error, "rtol": tolerance, "nondet_tol": error} | how
        assert gradcheck(function, x, **limits)
        # Half a square has the second derivative A'A, which is constant too.
        scale = function(x).abs().max().item()
        limits |= {"atol": 10 * error * scale, "nondet_tol": error * scale, "fast_mode": True}
        assert gradgradcheck(lambda x, f=function: f(x) ** 2 / 2, x, **limits)


@pytest.mark.parametrize("model", ["footprint", "joseph"])
@pytest.mark.parametrize("kind", [*PATHS, "roll"])
def test_gradcheck(kind, model):
    check_derivatives(tiny(kind, projector=model), kind)


@pytest.mark.parametrize("kind", PATHS)
def test_gradcheck_on_a_gpu(kind, gpu):
    if is_real(gpu):
        check_derivatives(tiny(kind, str(gpu)), kind, str(gpu), forward_tolerance(gpu))
    else:
        with installed() as machine, tensors_on(machine):
            check_derivatives(tiny(kind, "cuda"), kind, tolerance=1e-4)


def test_gradcheck_fails_for_a_transpose_that_is_a_thousandth_off(monkeypatch):
    back = ol.Projector.back
    monkeypatch.setattr(ol.Projector, "back", lambda self, y: 1.001 * back(self, y))
    with pytest.raises(RuntimeError, match="Jacobian mismatch"):
        check_derivatives(tiny("flat"), "flat")


def test_cuda_tensors_stay_on_their_gpu_and_stream():
    on_cpu, x = tiny("curved", projector="joseph"), random(2, *GRID.shape).requires_grad_()

    def gradient(op):
        return torch.autograd.grad(op.fdk(op(x)).square().sum(), x)[0]

    with installed(gpus=2) as machine:
        op = tiny("curved", "cuda:1")
        assert_close(gradient(op).numpy(), gradient(on_cpu).numpy(), 1e-4)  # CPU tensors go there and back.
        machine.enter(0), machine.streams.clear(), machine.counts.clear()
        with tensors_on(machine, gpu=1, stream=77):
            found = gradient(op)
            assert (machine.streams, machine.current, machine.stream) == ({77}, 0, 0)
            assert not machine.unfinished, "a call on another stream would overwrite what is still in use"
            assert machine.counts["bytes to the host"] == 0
            assert machine.counts["bytes to the device"] <= 2 * 5 * (2 * 48 + 8)  # Tables of the views.
            with pytest.raises(ol.InputError, match=r"on cuda:1, and the projector on cpu.*device='cuda:1'"):
                on_cpu(x)
    assert_close(found.numpy(), gradient(on_cpu).numpy(), 1e-4)


def test_the_real_cupy_takes_the_stream():
    cupy = pytest.importorskip("cupy", reason="needs the extra gpu13")

    assert cupy.cuda.Stream.from_external(_Stream(77)).ptr == 77


@given(st.lists(st.integers(0, 3), max_size=3), st.sampled_from(["float32", "float64", "bfloat16", "int16"]))
def test_any_batch_axes_and_number_type(leading, name):
    op, dtype = tiny("flat"), getattr(torch, name)
    x = (9 * random(*leading, 2, 4, 3)).to(dtype).transpose(-1, -2)
    y = op(x)
    assert y.shape == (*leading, 5, 2, 5) and y.dtype == (dtype if name == "float64" else torch.float32)
    assert op.T(y).shape == op.fdk(y).shape == x.shape
    for index in np.ndindex(*leading):
        assert np.array_equal(y[index], op.projector(x[index].float().numpy()))


def test_it_goes_with_pytorch_s_other_tools():
    op, x = tiny("flat"), random(3, *GRID.shape)
    matrix = torch.from_numpy(op.projector.to_scipy() @ np.eye(24, dtype=np.float32))
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(op)(x[0]).reshape(50, 24).numpy(), matrix.numpy())
    hessian = torch.func.hessian(lambda v: op(v).square().sum() / 2)(x[0])
    assert_close(hessian.reshape(24, 24).numpy(), (matrix.T @ matrix).numpy())
    assert torch.equal(torch.vmap(op, in_dims=2)(x.movedim(0, 2)), op(x))
    assert torch.equal(op[1::2](x), op(x)[:, 1::2])
    with torch.inference_mode(), torch.autocast("cpu"):
        image = op.fdk(op(x))
    for other in (op, copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
        assert torch.equal(other.fdk(other(x.requires_grad_())), image)
    compiled = torch.compile(lambda v: (part := op[:]).fdk(part(v * 1)), backend="eager")
    assert torch.equal(compiled(x), image)
    op(x[:1]).add_(1).sum().backward()  # A result may be changed in place.
    assert_close(x.grad[0].ravel().numpy(), matrix.sum(0).numpy())


@pytest.mark.parametrize("kind", ["flat", "curved", "short", "offsets", "roll", "flipped"])
def test_fdk_gives_the_object_and_the_pipeline_s_image(kind):
    scan, grid = exact_scan(KINDS[kind]()), ol.Grid((4, 40, 40), (2, 2, 2))
    op = Operator(ol.Projector(scan.geometry, grid, "cpu", threads=1))
    image = op.fdk(torch.from_numpy(scan.line_integrals)).numpy()
    assert image[water(grid)].mean() == pytest.approx(WATER, rel=0.005)
    usual = ol.reconstruct(scan, grid, algorithm="fbp", device="cpu", threads=1).volume
    assert rms_hu(image[water(grid)], usual[water(grid)]) < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: op(random(4, 3, 2)), r"must end in \(2, 3, 4\); order its axes as \(…, z, y, x\)"),
        (lambda op: op.T(random(5)), "view, row, column"),
        (lambda op: op(noise(GRID.shape)), "use torch.as_tensor"),
        (lambda op: op(1j * random(*GRID.shape)), "give real numbers"),
        (lambda op: op(random(*GRID.shape).to("meta")), "on meta, and the projector on cpu"),
        (lambda op: op.fdk(random(5, 2, 5)), "one circle or arc"),
        (lambda op: Operator(ol.Projector(KINDS["flat"](tilt_deg=60), GRID, "cpu")).fdk(0), "one circle"),
        (lambda op: Operator(op.projector.geometry), "takes a Projector"),
        (lambda op: op.projector(random(*GRID.shape).requires_grad_()), "use oslalm_gpu.torch.Operator"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ol.InputError, match=message):
        call(tiny("helical"))
