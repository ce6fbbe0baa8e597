"""The slabs, against the projector itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu.backends.interface import Images
from oslalm_gpu.core.communicator import ALONE, Communicator
from oslalm_gpu.distributed.images import SlabImages
from oslalm_gpu.distributed.partition import divide, place
from oslalm_gpu.distributed.resources import with_own_device
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from tests.backends.cuda.standins import installed
from tests.support.jobs import GEOMETRIES


@pytest.fixture(scope="module")
def plans(scans):
    return {kind: make_plan(scan, Settings(device="cpu", threads=1)) for kind, scan in scans.items()}


@given(kind=st.sampled_from(list(GEOMETRIES)), ranks=st.integers(2, 20), data=st.data())
def test_a_slab_holds_every_ray_that_crosses_it(plans, kind, ranks, data):
    plan, slabs = plans[kind], divide(plans[kind], ranks)
    assert [z for slab in slabs for z in slab.own] == list(range(plan.domain.grid.shape[0]))
    held = np.zeros((ranks, *plan.geometry.shape[:2]), bool)
    for mask, slab in zip(held, slabs, strict=True):
        mask[place(slab.rays.views), place(slab.rays.rows)] = True
    assert held.any(axis=0).all()
    rank, volume = data.draw(st.integers(0, ranks - 1)), np.zeros(plan.domain.grid.shape, np.float32)
    volume[place(slabs[rank].own)] = plan.domain.columns
    shadow = ol.Projector(plan.geometry, plan.domain.grid, device="cpu").forward(volume)
    assert not shadow[~held[rank]].any()
    assert held[rank].mean() < 1 or ranks < 4


def test_more_ranks_than_slices_are_refused(plans):
    with pytest.raises(ol.InputError, match="Start fewer"):
        divide(plans["axial"], 500)


def test_slabs_have_every_operation_on_volumes(plans):
    plan = plans["axial"]
    images = SlabImages(Images, plan.domain.grid, divide(plan, 1)[0], ALONE)
    assert [name for name in vars(Images) if not name.startswith("_") and not hasattr(images, name)] == []


class Alike(Communicator):
    """One of four ranks on a machine, which all answer the same."""

    size = 4

    def __init__(self, rank):
        self.rank = rank

    def gather(self, value):
        return [value] * self.size


def test_ranks_take_the_cards_in_turn_and_divide_the_cores(monkeypatch):
    monkeypatch.setattr("oslalm_gpu.distributed.resources.available_cores", lambda: 24)
    with installed(gpus=3):
        chosen = [with_own_device(Settings(), Alike(rank)) for rank in range(4)]
    assert [(each.device, each.threads) for each in chosen] == [(f"cuda:{n}", 6) for n in (0, 1, 2, 0)]
