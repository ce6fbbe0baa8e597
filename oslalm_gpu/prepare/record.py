"""What a scan has been through."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.geometry.grid import corners_of
from ..model.result import Result
from ..model.scan import Scan
from ..sources.source import Source

_KEY = "corrections"
"""The key in a scan's metadata that holds, for each step that has run, whether it changed anything."""


def applied(scan: Source | Result) -> dict[str, Any]:
    """The corrections that a scan has had, or that of a result."""
    steps = scan.metadata.get(_KEY)
    return dict(steps) if isinstance(steps, dict) else {}


def with_record(metadata: Mapping[str, Any], outcomes: Mapping[str, Any]) -> Mapping[str, Any]:
    """A scan's metadata after these further corrections."""
    before = metadata.get(_KEY)
    return (
        {**metadata, _KEY: {**(before if isinstance(before, dict) else {}), **outcomes}}
        if outcomes
        else metadata
    )


def beside_metal(scan: Scan) -> Scan:
    """With weight 0 on the rays that fix_metal has mended, unless those are most. Their noise and detail
    are not the object's."""
    try:
        boxes = np.array(applied(scan).get("fix_metal") or [], float).reshape(-1, 3, 2)
    except (TypeError, ValueError):
        return scan
    if not len(boxes):
        return scan
    mended, (_, rows, columns) = np.zeros(scan.geometry.shape, bool), scan.geometry.shape
    for box in boxes:
        down, across = (
            (places.min(axis=1)[:, None] - 1 < np.arange(count))
            & (np.arange(count) < places.max(axis=1)[:, None] + 1)
            for places, count in zip(
                scan.geometry.project(corners_of(box)[None]), (rows, columns), strict=True
            )
        )
        mended |= down[:, :, None] & across[:, None]
    shadow = np.maximum(scan.line_integrals, 0)
    return (
        replace(scan, weights=scan.weights * ~mended) if shadow[mended].sum() < 0.8 * shadow.sum() else scan
    )
