"""Processes that each hold a run of views correct them as one process would."""

import numpy as np

from benchmarks.host import write_counts
from oslalm_gpu.core import threads
from oslalm_gpu.core.arrays import chunks
from oslalm_gpu.doctor.workloads import micro_ct
from oslalm_gpu.model.settings import DeviceSettings
from oslalm_gpu.prepare import Corrections, correct
from oslalm_gpu.sources.files.opening import open_scan
from oslalm_gpu.sources.shared import Share
from tests.prepare.scans import BODY, copy_of, hearing, measure, scanner
from tests.support.ranks import on_ranks


def test_shares_give_the_values_and_the_notes_of_the_whole():
    scan = copy_of(measure(BODY, scanner(rows=12, axis_column=66.2)), scanner(rows=12))
    random, y = np.random.default_rng(0), scan.line_integrals
    y += random.normal(0, 0.01, (180, 1, 1)) + random.normal(0, 0.005, (12, 128))
    y[49:51] = 0
    y[:, 3, 30] = 1
    y[:, 8, 90] -= 0.5
    y[[0, 48, 119, 120, 179], 5, [20, 40, 60, 70, 80]] += [-1, 2, -1, 2, -1]
    cuts = [0, 50, 120, 180]

    def corrected(part, share=None):
        with hearing() as heard:
            options = Corrections(beam_hardening=(1, 0.1))
            return correct(copy_of(part), options, find_axis=True, share=share), heard.notes

    def member(communicator):
        run = cuts[communicator.rank : communicator.rank + 2]
        held = slice(max(run[0] - 8, 0), min(run[1] + 8, 180))
        share = Share(scan.geometry, slice(*run), held, communicator)
        return held, *corrected(scan[held], share)

    whole, notes = corrected(scan)
    assert len(notes) == 8
    for held, part, own_notes in on_ranks(3, member):
        assert own_notes == notes
        assert part.geometry == whole.geometry[held]
        np.testing.assert_allclose(part.line_integrals, whole.line_integrals[held], atol=1e-5)
        np.testing.assert_allclose(part.weights, whole.weights[held], rtol=1e-5)


def test_threads_share_the_corrections_and_change_no_bit(monkeypatch):
    scan = measure(BODY, scanner(rows=12))
    random, y = np.random.default_rng(0), scan.line_integrals
    y += random.normal(0.05, 0.01, (180, 1, 1)) + random.normal(0, 0.005, (12, 128))
    y[49], y[:, 3, 30], y[7, 5, 20] = 0, 1, -1
    monkeypatch.setattr(threads, "chunks", lambda count, size, budget: chunks(count, size, budget // 200))
    each, pools, results = threads.Workers.each, set(), []
    monkeypatch.setattr(
        threads.Workers, "each", lambda own, *rest: (pools.add(own.threads), each(own, *rest))
    )
    for count in (1, 3):
        own = copy_of(scan)
        pools.clear()
        with hearing() as heard:
            fixed = correct(own, Corrections(beam_hardening=(1, 0.1)), device=DeviceSettings(threads=count))
        results.append((fixed.line_integrals.tobytes(), fixed.weights.tobytes(), heard.notes))
        assert pools == {count}
    assert results[0] == results[1]
    assert all(word in " ".join(heard.notes) for word in ("blank", "stuck", "zingers", "drift", "rings"))


def test_threads_convert_counts_as_one_does(tmp_path, monkeypatch):
    write_counts(path := tmp_path / "scan.h5", micro_ct(0.05))
    monkeypatch.setattr("oslalm_gpu.sources.files.reader._CHUNK_SAMPLES", 3 * 51 * 51)
    results = []
    for count in (1, 3):
        with hearing() as heard, threads.offering(count):
            scan = open_scan(path).read()
        results.append((scan.line_integrals.tobytes(), scan.weights.tobytes(), heard.notes))
    assert results[0] == results[1]
    assert heard.notes[0].startswith(f"{np.count_nonzero(scan.weights == 0):,} samples")
