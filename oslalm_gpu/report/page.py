"""The HTML report: one file that needs no network."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from .. import __version__
from ..io.files.atomic import replacing
from ..io.files.strict_json import to_json
from ..model.geometry import Geometry, Orbit
from ..model.result import Result
from ..prepare.alignment.axis import axis_pixels
from .charts import convergence_chart, residual_chart
from .planes import Display
from .slices import viewer_data


def write_report(
    path: str | os.PathLike[str], result: Result, fbp: Result, geometry: Geometry, command: Sequence[str]
) -> None:
    """``fbp`` is the analytic image on the result's grid, and ``command`` repeats the run."""
    algorithm = str(result.settings.get("algorithm", "result")).upper()
    passes = result.history[-1:]
    summary = "".join(f", {last.iteration} passes in {last.seconds:.1f} s" for last in passes)
    data = viewer_data({"FBP": Display.of(fbp), algorithm if passes else "Result": Display.of(result)})
    resources = files(__package__)
    page = Template(resources.joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(Path(path).stem),
        summary=escape(f"{algorithm}{summary}. oslalm {__version__}."),
        warnings=_items(result.warnings),
        warnings_class="alert" if result.warnings else "",
        notes=_items(result.notes),
        convergence=convergence_chart(result),
        residual=residual_chart(result),
        geometry=_table(_geometry_facts(geometry) | _grid_facts(result)),
        settings=_table(result.settings),
        command=escape(shlex.join(map(str, command))),
        data=to_json(data).replace("<", "\\u003c"),
        script=resources.joinpath("viewer.js").read_text("utf-8"),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def _items(texts: Sequence[str]) -> str:
    return (
        "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>" if texts else "<p>None.</p>"
    )


def _table(values: Mapping[str, Any]) -> str:
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(f'{value:.6g}' if isinstance(value, float) else str(value))}"
        for name, value in values.items()
        if value is not None
    )
    return f"<table>{''.join(rows)}</table>"


def _listed(numbers: Iterable[float], separator: str = " × ") -> str:
    return separator.join(f"{number:.5g}" for number in numbers)


def _geometry_facts(geometry: Geometry) -> dict[str, str]:
    orbit = Orbit.of(geometry)
    row, column = axis_pixels(geometry)
    pixel = (float(np.linalg.norm(step[0])) for step in (geometry.v, geometry.u))
    path = f"{len(orbit.bed_positions)} stacked circles" if orbit.helical else orbit.kind
    if not orbit.bed_positions:
        path = f"helical, pitch {orbit.pitch:.3g}, {orbit.feed_per_turn:.4g} mm a turn"
    return {
        "Scan": path,
        "Views": f"{geometry.views:,} over {360 * orbit.turns:.1f}°",
        "Detector": f"{'curved' if geometry.curvature_radius else 'flat'}, {_listed(geometry.shape[1:])}",
        "Pixel (row × column)": f"{_listed(pixel)} mm",
        "Source to axis": f"{orbit.source_to_axis:.6g} mm",
        "Source to detector": f"{orbit.source_to_detector:.6g} mm",
        "Axis column, centre row (as binned)": f"{np.median(column):.2f}, {np.median(row):.2f}",
        "Focal spots": str(orbit.focal_spots),
    }


def _grid_facts(result: Result) -> dict[str, str]:
    return {
        "Grid (z × y × x)": _listed(result.grid.shape),
        "Voxel": f"{_listed(result.grid.voxel_size)} mm",
        "Grid centre": f"({_listed(np.round(result.grid.center, 6) + 0.0, ', ')}) mm",
        "Water": f"{result.mu_water:.5g} /mm" if result.mu_water else "unknown",
    }
