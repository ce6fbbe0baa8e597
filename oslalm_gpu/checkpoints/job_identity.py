"""What makes two runs the same job, so that one may go on from the other's checkpoint."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import chunks
from ..model.scan import Scan
from ..model.settings import HistorySettings
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan
from ..solve.user_volumes import UserVolumes

_MAY_CHANGE = (
    "iterations",
    "device",
    "threads",
    "back_projector",
    "start",
    "support",
    *HistorySettings.kinds(),
)
_TOLERANCE = 2e-5  # Another processor, or another number of ranks, rounds the corrections differently.


def _marks(array: np.ndarray) -> np.ndarray:
    """For each item along the first axis, its sum under fixed random signs, and its norm."""
    items = array.reshape(len(array), array.size // max(len(array), 1))
    signs = np.random.RandomState(0).randint(0, 2, items.shape[1], np.int8) * np.float32(2) - 1
    marks = np.empty((len(items), 2))
    for part in chunks(len(items), items.shape[1], 1 << 18):
        marks[part] = np.stack([np.vecdot(items[part], signs), np.vecdot(items[part], items[part]) ** 0.5], 1)
    return marks


def view_marks(scan: Scan) -> dict[str, np.ndarray]:
    return {"line integrals": _marks(scan.line_integrals), "weights": _marks(scan.weights)}


def scan_marks(held: HeldScan, of_views: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
    """``of_views`` are the ``view_marks`` of a scan that is not in memory."""
    share, geometry = held.share, held.geometry
    of_views = of_views or {
        name: share.joined(marks[share.own_part]) for name, marks in view_marks(held.scan).items()
    }
    vectors = np.hstack(
        [geometry.source, geometry.detector, geometry.u * geometry.columns, geometry.v * geometry.rows]
    )
    return {
        "shape": list(geometry.shape),
        "marks": {name: marks.tolist() for name, marks in of_views.items()}
        | {"geometry": [*_marks(vectors).tolist(), [geometry.curvature_radius] * 2]},
    }


def condensed(marks: Mapping[str, Any]) -> dict[str, Any]:
    """``scan_marks`` for runs of views, since each of many slabs keeps a copy."""
    runs = {name: np.array_split(np.array(each), min(len(each), 64)) for name, each in marks["marks"].items()}
    sums = {
        name: [[float(run[:, 0].sum()), float(np.linalg.norm(run[:, 1]))] for run in each]
        for name, each in runs.items()
    }
    return {**marks, "marks": sums}


def settings_marks(plan: Plan, given: UserVolumes) -> dict[str, Any]:
    settings = {name: value for name, value in plan.resolved_settings().items() if name not in _MAY_CHANGE}
    volumes = {"start": given.start, "support": given.support}
    return {
        "settings": settings,
        "asked": [name for name in plan.settings.kinds() if getattr(plan.settings, name) is not None],
        "volumes": {name: [] if array is None else _marks(array).tolist() for name, array in volumes.items()},
    }


def _same_marks(saved: list[Any], now: list[Any]) -> bool:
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


def _changed_settings(saved: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    # A setting that one release has and the other lacks is at its default.
    known = saved["settings"].keys() & now["settings"].keys()
    return {
        name: text for name, text in _changes(saved["settings"], now["settings"]).items() if name in known
    }


def _given_differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    asked = *saved["asked"], *now["asked"]
    found = [text for name, text in _changed_settings(saved, now).items() if name in asked]
    return found + [
        f"the {name} volume differs"
        for name, marks in now["volumes"].items()
        if not _same_marks(saved["volumes"][name], marks)
    ]


def asked_differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Those in what the user gave, which no release may change."""
    return [*_given_differences(saved, now), *_changes(saved["reading"], now["reading"]).values()]


def differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """In words, and causes only: another scan or grid also changes what is chosen from it, such as β."""
    found = _given_differences(saved, now)
    if saved["shape"] != now["shape"]:
        scan = [f"the rays read were {tuple(saved['shape'])} and are now {tuple(now['shape'])}"]
    else:
        parts = [name for name, marks in now["marks"].items() if not _same_marks(saved["marks"][name], marks)]
        scan = [f"the scan differs in its {' and '.join(parts)}"] if parts else []
    if scan:
        found += [*_changes(saved["reading"], now["reading"]).values(), *scan]
    return found or list(_changed_settings(saved, now).values())
