"""What makes two runs the same job, so that one may go on from the other's checkpoint."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Float32, chunks
from ..core.errors import InputError
from ..model.geometry import Geometry
from ..model.settings import HistorySettings, Settings
from ..plan.plan import Plan
from ..sources.shared import Block, SharedSource

_MAY_CHANGE = (
    "iterations",
    "device",
    "threads",
    "back_projector",
    "schedule",  # The algorithm and the weighting say all that it does.
    "start",
    "support",
    *HistorySettings.kinds(),
)
_TOLERANCE = 2e-5  # Another processor, or another number of ranks, rounds the corrections differently.


@lru_cache(1)
def _signs(count: int) -> Float32:
    return np.random.RandomState(0).randint(0, 2, count, np.int8) * np.float32(2) - 1


def _fingerprint(array: np.ndarray) -> np.ndarray:
    """For each item along the first axis, its sum under fixed random signs, and its norm."""
    items = array.reshape(len(array), array.size // max(len(array), 1))
    signs = _signs(items.shape[1])
    fingerprint = np.empty((len(items), 2))
    for part in chunks(len(items), items.shape[1], 1 << 18):
        fingerprint[part] = np.stack(
            [np.vecdot(items[part], signs), np.vecdot(items[part], items[part]) ** 0.5], 1
        )
    return fingerprint


def scan_fingerprint(source: SharedSource, geometry: Geometry | None = None) -> dict[str, Any]:
    """Of each view's rays and of its geometry, or of another ``geometry``."""

    def of_block(block: Block) -> np.ndarray:
        return np.stack([_fingerprint(block.scan.line_integrals), _fingerprint(block.scan.weights)], axis=1)

    (values, weights), geometry = source.table(of_block).swapaxes(0, 1), geometry or source.geometry
    vectors = np.hstack(
        [geometry.source, geometry.detector, geometry.u * geometry.columns, geometry.v * geometry.rows]
    )
    return {
        "shape": list(geometry.shape),
        "marks": {
            "line integrals": values.tolist(),
            "weights": weights.tolist(),
            "geometry": [*_fingerprint(vectors).tolist(), [geometry.curvature_radius] * 2],
        },
    }


def condensed(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    """A ``scan_fingerprint`` for runs of views, since each of many slabs keeps a copy."""
    runs = {
        name: np.array_split(np.array(each), min(len(each), 64))
        for name, each in fingerprint["marks"].items()
    }
    sums = {
        name: [[float(run[:, 0].sum()), float(np.linalg.norm(run[:, 1]))] for run in each]
        for name, each in runs.items()
    }
    return {**fingerprint, "marks": sums}


def settings_identity(plan: Plan, volumes: Mapping[str, Float32 | None]) -> dict[str, Any]:
    settings = {name: value for name, value in plan.resolved_settings().items() if name not in _MAY_CHANGE}
    return {
        "settings": settings,
        "asked": [name for name in plan.settings.kinds() if getattr(plan.settings, name) is not None],
        "volumes": {
            name: [] if array is None else _fingerprint(array).tolist() for name, array in volumes.items()
        },
    }


def _same_fingerprint(saved: list[Any], now: list[Any]) -> bool:
    if len(saved) != len(now) or not now:
        return len(saved) == len(now)
    return bool((np.abs(np.subtract(saved, now)) <= _TOLERANCE * np.array(now)[:, 1:]).all())


def _same_value(saved: Any, now: Any) -> bool:
    if isinstance(saved, list) and isinstance(now, list) and len(saved) == len(now):
        return all(map(_same_value, saved, now))
    if isinstance(saved, float) and isinstance(now, float):
        return bool(np.isclose(saved, now, rtol=10 * _TOLERANCE, atol=1e-12))
    return bool(saved == now)


def _changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return " ".join(map(shown, value))
        return "not given" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    return {
        name: f"{name} was {shown(saved.get(name))} and is now {shown(now.get(name))}"
        for name in {**saved, **now}
        if not _same_value(saved.get(name), now.get(name))
    }


def solver_of(job: Mapping[str, Any]) -> str:
    """Under today's name."""
    names = "algorithm", "schedule", "rho", "inner_steps", "barzilai_borwein", "potential"
    return Settings(**{name: job["settings"][name] for name in names if name in job["settings"]}).solver


def _changed_settings(saved: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    # A setting that one release has and the other lacks is at its default.
    known = saved["settings"].keys() & now["settings"].keys()
    then = saved["settings"] | {"algorithm": solver_of(saved)}
    return {name: text for name, text in _changes(then, now["settings"]).items() if name in known}


def _given_differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    asked = *saved["asked"], *now["asked"]
    found = [text for name, text in _changed_settings(saved, now).items() if name in asked]
    return found + [
        f"the {name} volume differs"
        for name, fingerprint in now["volumes"].items()
        if not _same_fingerprint(saved["volumes"][name], fingerprint)
    ]


def asked_differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Those in what the user gave, which no release may change."""
    return [*_given_differences(saved, now), *_changes(saved["reading"], now["reading"]).values()]


def another_job(subject: str, found: list[str]) -> InputError:
    return InputError(
        f"{subject} to another job: {'; '.join(found)}. Repeat that job's command with --resume, or start "
        "again with --overwrite and no --resume."
    )


def differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """In words, and causes only: another scan or grid also changes what is chosen from it, such as β."""
    found = _given_differences(saved, now)
    if saved["shape"] != now["shape"]:
        scan = [f"the rays read were {tuple(saved['shape'])} and are now {tuple(now['shape'])}"]
    else:
        parts = [
            name
            for name, fingerprint in now["marks"].items()
            if not _same_fingerprint(saved["marks"][name], fingerprint)
        ]
        scan = [f"the scan differs in its {' and '.join(parts)}"] if parts else []
    if scan:
        found += [*_changes(saved["reading"], now["reading"]).values(), *scan]
    return found or list(_changed_settings(saved, now).values())
