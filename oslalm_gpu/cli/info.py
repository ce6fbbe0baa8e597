"""``oslalm info``: a scan and its plan, in words or as JSON."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.communicator import ALONE
from ..core.errors import InputError
from ..core.messages import Transcript, listening, warn
from ..core.terminal import duration, printable
from ..estimate.budget import size_words
from ..estimate.cuts import Cutting
from ..estimate.summary import memory_facts, plan_facts
from ..io.files.strict_json import to_json
from ..io.scans.header import NoImagesError
from ..model.geometry import Geometry, Orbit
from ..pipeline.admission import Admission
from ..pipeline.workspace import Workspace
from ..plan.region import choose_grid, well_sampled_z
from ..prepare.alignment.axis import axis_of


def _geometry_facts(geometry: Geometry) -> dict[str, Any]:
    orbit, (axis_column, roll_deg) = Orbit.of(geometry), axis_of(geometry)
    sense = -1 if orbit.angles_rad[-1] < orbit.angles_rad[0] else 1
    return {
        "views": geometry.views,
        "rows": geometry.rows,
        "columns": geometry.columns,
        "path": orbit.kind,
        "detector": "curved" if geometry.curvature_radius else "flat",
        "source_to_axis": orbit.source_to_axis,
        "source_to_detector": orbit.source_to_detector,
        "pixel_size": np.linalg.norm([geometry.v[0], geometry.u[0]], axis=1).tolist(),
        "turns": orbit.turns,
        "angle_step_deg": sense * math.degrees(orbit.step_rad),
        "feed_per_turn": orbit.feed_per_turn,
        "pitch": orbit.pitch,
        "focal_spots": orbit.focal_spots,
        "axis_column": axis_column,
        "roll_deg": roll_deg,
        "field_radius": orbit.field_radius,
        "well_sampled_z": well_sampled_z(orbit, orbit.field_radius),
    }


def _shown(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ", ".join(map(_shown, value))
    return f"{round(value, 10) + 0:.6g}" if isinstance(value, float) else str(value)


def _in_units(facts: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in facts.items():
        stem, _, unit = name.rpartition("_")
        words = (
            {"bytes": size_words, "seconds": duration}.get(unit) if isinstance(value, int | float) else None
        )
        yield (stem, words(value)) if words else (name, value)


def print_facts(facts: Mapping[str, Any]) -> None:
    for name, value in facts.items():
        if isinstance(value, Mapping):
            table = dict(_in_units(value))
            lines = [f"{key:<{max(map(len, table))}}  {_shown(item)}" for key, item in table.items()]
        elif isinstance(value, list):
            lines = value
        else:
            print(printable(f"{name}: {'unknown' if value is None else _shown(value)}"))
            continue
        if lines:
            print(printable("\n  ".join([f"\n{name}:", *lines])))


def _plan_and_memory(workspace: Workspace) -> dict[str, Any]:
    admission, settings = Admission(workspace, joins=False), workspace.as_stated.settings
    budget, grid = admission.budget, workspace.rays_to_read(settings)[0]
    if (demand := budget.weigh_grid(grid, workspace.opened.source.geometry, settings)).excess > 1:
        facts = {"plan": vars(grid), "memory": {"fits": False}}
    else:
        forecast = budget.forecast(*admission.plan_unread({}), Cutting())
        demand = forecast.demand
        facts = {"plan": plan_facts(forecast.plan), "memory": memory_facts(forecast, ALONE)}
    if demand.excess > 1:
        warn(f"As it is, {demand}. A --dry-run of reconstruct finds the flags that make it fit.", "no-room")
    return facts


def _scan_facts(workspace: Workspace) -> dict[str, Any]:
    reader, users = workspace.opened.reader, workspace.as_stated
    assert reader
    settings = users.settings
    facts: dict[str, Any] = {
        "file": str(reader.path),
        "format": reader.format,
        "mu_water": settings.mu_water or reader.mu_water,
        "read": reader.facts,
        "assumed": reader.assumed + users.remarks(),
        "geometry": _geometry_facts(reader.geometry),
    }
    with listening(heard := Transcript(), alone=True):
        try:
            with workspace.working():
                facts |= _plan_and_memory(workspace)
        except InputError as error:
            if "missing_images" not in reader.facts:
                raise
            facts["plan"] = vars(choose_grid(Orbit.of(reader.geometry), settings))
            warn(f"Only the grid can be planned: {error}", "missing-images")
    facts["plan"] = users.facts(facts["plan"])
    facts["warnings"] = list(dict.fromkeys(reader.warnings + heard.warnings))
    return facts


def print_info(path: Path, values: Mapping[str, Any], as_json: bool) -> None:
    try:
        facts = _scan_facts(Workspace(path, values))
    except NoImagesError as error:
        facts = error.facts
    if as_json:
        print(to_json(facts, indent=2))
    else:
        print_facts(facts)
