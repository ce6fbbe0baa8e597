"""Which heights a scan measures, from where each view's rays go, and warnings of what it leaves out.

A view sees a disc about the axis whole between two heights. The well-sampled region begins at the first disc
that views over half a turn and the fan reach, or over all the angles that the scan has, and ends likewise.
A half-fan helix needs a full turn.
"""

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Float64
from ..core.messages import warn
from ..model.geometry import Grid, Orbit
from ..model.geometry.layer import rises_deg
from ..model.geometry.lines import THIN_RIM, MeasuredLines, missing_views
from ..model.geometry.travel import arc_of
from ..model.geometry.upright import on_its_side
from ..model.geometry.vectors import dot
from .layers import one_sided

_DIRECTIONS = 1440  # A quarter of a degree moves the end of a helix's range by a small part of a row.
_STEP = 2 * np.pi / _DIRECTIONS
_WEDGE_DEG = 30.0  # Wider than the gaps among a dozen views.
_NARROW_GAP_DEG = 3.0  # An offset detector has no opposite views to fill a gap, so narrower ones count.
_HEIGHTS = 9  # At which a helix's lines are counted. They differ only where its feed changes.
_CONE_DEG = 8.0  # The end slices of an ordinary cone-beam circle miss about as much.
_OFF_PLANE_DEG = 2.0  # A half-cone scan may begin a few rows beside the source's plane.


def _seen_heights(orbit: Orbit, radius: float) -> tuple[Float64, Float64]:
    """For each view, between which heights its beam holds all that its fan crosses of such a disc."""
    geometry, sideways = orbit.geometry, on_its_side(orbit.geometry)
    across, tall = (geometry.rows, geometry.columns) if sideways else (geometry.columns, geometry.rows)
    axis = geometry.project(orbit.heights[:, None, None] * (0, 0, 1))[0 if sideways else 1]
    middle = np.clip(np.median(np.nan_to_num(axis)), -0.5, across - 0.5)
    along, edges = (
        np.append(middle, np.linspace(-0.5, across - 0.5, 9 if radius else 0)),
        [[-0.5], [tall - 0.5]],
    )
    source = geometry.source[:, None, None]
    rays = (geometry.positions(along, edges) if sideways else geometry.positions(edges, along)) - source
    run = np.maximum(np.hypot(rays[..., 0], rays[..., 1]), 1e-30)
    nearest = -dot(source[..., :2], rays[..., :2]) / run
    chord = radius**2 - dot(source[..., :2], source[..., :2]) + nearest**2
    crosses = (chord > 0) | (np.arange(len(along)) == 0)
    z = source[..., 2] + rays[..., 2] / run * nearest
    rise = np.abs(rays[..., 2]) / run * np.sqrt(np.maximum(chord, 0))
    floors = np.where(crosses, z + rise, -np.inf).max(axis=2)
    ceilings = np.where(crosses, z - rise, np.inf).min(axis=2)
    lower, views = z[..., 0].argmin(axis=1), np.arange(geometry.views)
    return floors[views, lower], ceilings[views, 1 - lower]


def _sweeps(orbit: Orbit) -> Iterator[tuple[np.ndarray, Float64, np.ndarray]]:
    """For each bed position, or each run of a helix in one sense: its views by angle, those angles, and the
    evenly spaced directions that they span, by number."""
    angles = orbit.angles_rad - orbit.angles_rad[0]
    for views in orbit.bed_positions:
        start, arc = arc_of(angles[views])
        around = start + (angles[views] - start) % (2 * np.pi)
        order = np.argsort(around, kind="stable")
        yield views[order], around[order], round(start / _STEP) + np.arange(max(round(arc / _STEP), 1))
    if not orbit.bed_positions:
        moves = np.flatnonzero(np.diff(angles))
        reversals = moves[1:][np.diff(np.diff(angles)[moves] > 0)]
        for first, last in zip([0, *reversals], [*reversals, len(angles) - 1], strict=True):
            views = first + np.argsort(angles[first : last + 1], kind="stable")
            low, high = np.round(angles[views[[0, -1]]] / _STEP).astype(int)
            yield views, angles[views], np.arange(low, max(high, low + 1))


class _Directions:
    """The path at evenly spaced angles, so that uneven steps and repeated turns count as they should."""

    def __init__(self, orbit: Orbit) -> None:
        self._sweeps = list(_sweeps(orbit))
        self._direction = np.concatenate([numbers for _, _, numbers in self._sweeps]) % _DIRECTIONS
        lengths = [len(numbers) for _, _, numbers in self._sweeps]
        self._most = min(lengths) if orbit.bed_positions else max(lengths)

    def _sampled(self, values: Float64) -> Float64:
        return np.concatenate(
            [np.interp(_STEP * at, angles, values[views]) for views, angles, at in self._sweeps]
        )

    def _count(self, angle_rad: float) -> int:
        return min(round(angle_rad / _STEP), self._most)

    def lowest(self, heights: Float64, angle_rad: float) -> float:
        """The lowest z that these heights of the views reach down to, over such an angle."""
        least = np.full(_DIRECTIONS, np.inf)
        np.minimum.at(least, self._direction, self._sampled(heights))
        return float(np.sort(least)[self._count(angle_rad) - 1])

    def covered(self, low: Float64, high: Float64, angle_rad: float) -> Float64:
        """The spans of z, as (span, 2), that lie between these heights of the views over such an angle."""
        z = np.append(self._sampled(low), self._sampled(high))
        change = np.repeat([1, -1], len(self._direction))
        # A direction counts once, however many turns have it.
        order = np.lexsort((z, np.tile(self._direction, 2)))
        z, change = z[order], np.diff(np.minimum(np.cumsum(change[order]), 1), prepend=0)
        order = np.argsort(z, kind="stable")
        enough = np.cumsum(change[order]) >= self._count(angle_rad)
        return z[order][np.diff(enough, prepend=False)].reshape(-1, 2)


def _ends(orbit: Orbit, directions: _Directions, radius: float) -> tuple[float, float]:
    """The lowest and the highest well-sampled disc. They are the wrong way round if there is none."""
    whole_turn = not orbit.bed_positions and orbit.is_half_fan
    needed = 2 * np.pi if whole_turn else np.pi + 2 * np.abs(orbit.fan_rad).max()

    def lower_end(floors: Float64, ceilings: Float64) -> float:
        end, middles = directions.lowest(floors, needed), (floors + ceilings) / 2
        if orbit.bed_positions or directions.lowest(middles, needed) - middles.min() < orbit.least_travel / 4:
            return end
        # Unless it rests here, a helix ends with half of those views on each side, or at what all see.
        shared = floors.max() if floors.max() < ceilings.min() else np.inf
        return float(max(end, min(directions.lowest(middles, needed / 2), shared)))

    floors, ceilings = _seen_heights(orbit, radius)
    return lower_end(floors, ceilings), -lower_end(-ceilings, -floors)


def _orbit_plane(orbit: Orbit) -> tuple[float, float]:
    """The tilt of the source's plane in radians, and its height over the beam's middle at the axis."""
    source, above = orbit.geometry.source, orbit.source_z - orbit.heights
    if orbit.arc_rad < np.pi / 2 or len(source) < 3:  # Too short an arc has no plane of its own.
        return 0.0, float(above.mean())
    x, y, height = np.linalg.lstsq(source * (1, 1, 0) + (0, 0, 1), above, rcond=None)[0]
    return float(np.arctan(np.hypot(x, y))), float(height)


def well_sampled_z(orbit: Orbit, radius: float) -> tuple[float, float]:
    """From the lowest to the highest well-sampled disc of this radius.

    Where the beam is so slanted that level discs would leave out most of what it measures, all of that.
    """
    return _region(orbit, radius)[:2]


def _region(orbit: Orbit, radius: float) -> tuple[float, float, float]:
    """Its ends, and how much was added to each to hold the rim of a tilted orbit."""
    radius, directions = min(radius, 0.9 * orbit.source_to_axis), _Directions(orbit)
    (low, high), (bottom, top) = _ends(orbit, directions, radius), _ends(orbit, directions, 0.0)
    if_level = top - bottom - orbit.collimation * radius / orbit.source_to_axis
    if if_level > 0 and high - low < if_level / 2:
        rise = radius * float(np.sin(_orbit_plane(orbit)[0]))
        return bottom - rise, top + rise, rise
    middle = (low + high) / 2
    return min(low, middle), max(high, middle), 0.0


def gaps_along_z(orbit: Orbit, low: float, high: float) -> Float64:
    """The spans between these heights, as (span, 2), in which not even the axis is seen over half a turn."""
    floor, ceiling = _seen_heights(orbit, 0.0)
    slack = orbit.pixel_at_axis[0] / 2  # Bed positions that abut leave no gap.
    seen = _Directions(orbit).covered(floor - slack, ceiling + slack, np.pi)
    gaps = np.concatenate([[-np.inf], (seen + np.array([slack, -slack])).ravel(), [np.inf]]).reshape(-1, 2)
    gaps = np.clip(gaps, low, high)
    return gaps[gaps[:, 1] - gaps[:, 0] > slack] if low < high else gaps[:0]


def lacks_directions(orbit: Orbit) -> bool:
    """Whether a whole cone or wedge of them is missing, so that only the penalty and the bounds fill it."""
    whole = orbit.whole or orbit
    if whole.layer:
        return one_sided(whole.layer)
    needed = 2 * np.pi if whole.is_half_fan and not whole.detector_shifts else np.pi
    return np.degrees(needed - whole.arc_rad) > _WEDGE_DEG


def warn_of_unmeasured(orbit: Orbit, grid: Grid, radius: float) -> None:
    """Name the directions and heights that the grid needs within this radius, and the scan lacks."""
    if orbit.layer and orbit.layer.tomosynthesis:
        warn(
            f"The rays all come from one side, within {np.degrees(orbit.layer.widest_angle_rad):.0f}° of "
            "their mean direction, as in tomosynthesis. Details are sharp at their own depth, but smeared "
            "along the rays. Faces parallel to the detector are blurred, and values are not quantitative.",
            "tomosynthesis",
        )
        return
    if orbit.layer and not one_sided(orbit.layer):
        return
    if not _warn_of_offset(orbit, grid, radius):
        _warn_of_angles(orbit, radius)
    if orbit.layer:
        _warn_of_cone(float(rises_deg(orbit.layer.geometry).min()))
        return
    (low, high, rise), (tilt, height) = _region(orbit, radius), _orbit_plane(orbit)
    z = grid.coordinates()[0]
    if z[0] < low - grid.voxel_size[0] or z[-1] > high + grid.voxel_size[0]:
        warn(
            f"Only z from {low:.4g} to {high:.4g} mm is fully sampled. Trust the slices beyond it less.",
            "beyond-sampled-z",
        )
    bottom, top = grid.bounds[0]
    if orbit.helical and len(gaps := gaps_along_z(orbit, max(low, bottom), min(high, top))):
        spans = ", ".join(f"{a:.4g} to {b:.4g}" for a, b in gaps[:3]) + ", …" * (len(gaps) > 3)
        cause = (
            "between its bed positions" if orbit.bed_positions else "where its feed is too fast for the beam"
        )
        warn(
            f"The scan has {'a gap' if len(gaps) == 1 else f'{len(gaps)} gaps'} {cause}: z from {spans} mm "
            "is not measured from all sides. Do not trust the slices there.",
            "gaps-along-z",
        )
    if rise > orbit.pixel_at_axis[0]:
        warn(
            f"The orbit is tilted by {np.degrees(tilt):.2g}°, and so is the slab that it measures, which is "
            f"{high - low - 2 * rise:.4g} mm thick. Do not trust the voxels above and below that slab.",
            "tilted-orbit",
        )
    cone = np.degrees(np.arctan(abs(height) / orbit.source_to_axis))
    if cone > max(_CONE_DEG, np.degrees(np.ptp(np.arctan(orbit.cone_slopes))) / 2 + _OFF_PLANE_DEG):
        _warn_of_cone(cone)


def _warn_of_cone(cone_deg: float) -> None:
    warn(
        f"The rays cross the slices at about {cone_deg:.0f}°, as in laminography, so a cone of directions "
        f"within {cone_deg:.0f}° of z is not measured. Level faces are blurred along z, and values are not "
        "quantitative.",
        "missing-cone",
    )


def _views_of_slices(orbit: Orbit, grid: Grid) -> list[np.ndarray]:
    """The views of each bed position, or those that see some heights of a helix at the axis."""
    if orbit.bed_positions:
        return orbit.bed_positions
    floors, ceilings = _seen_heights(orbit, 0.0)
    low, high = np.clip(grid.coordinates()[0][[0, -1]], *well_sampled_z(orbit, orbit.field_radius))
    seeing = (np.flatnonzero((floors <= z) & (z <= ceilings)) for z in np.linspace(low, high, _HEIGHTS))
    return [views for views in seeing if len(views)]


def _warn_of_offset(orbit: Orbit, grid: Grid, radius: float) -> bool:
    """Name the lines that pass beside an offset detector in every view, if any cross this radius."""
    if not orbit.is_half_fan:
        return False
    narrow, worst = np.radians(_NARROW_GAP_DEG), None
    for views in _views_of_slices(orbit, grid):
        lines = MeasuredLines.of(orbit.angles_rad[views], orbit.view_fans_rad[views], narrow)
        borders = orbit.source_to_axis * np.sin(lines.borders_rad)
        rings = np.flatnonzero((lines.lost_rad > 0) & (borders[:-1] < radius))
        if not len(rings) or borders[rings[0]] >= THIN_RIM * orbit.field_radius:
            continue
        inner, outer = borders[rings[0]], min(borders[rings[-1] + 1], radius)
        missing = 1 - lines.measured_rad[rings].min() / (2 * np.pi)
        if outer - inner > orbit.pixel_at_axis[1] / 2 and (not worst or missing > worst[0]):
            worst = missing, inner, outer, views, lines.visited_rad
    if worst:
        missing, inner, outer, views, visited = worst
        warn(
            f"{_offset_cause(orbit, missing_views(orbit.angles_rad[views], narrow), visited)} Of the lines "
            f"that pass {inner:.4g} to {outer:.4g} mm from the axis, up to {100 * missing:.0f} % are not "
            "measured. If the object reaches there, expect streaks and shading, the more so with fbp.",
            "unmeasured-lines",
        )
    return bool(worst)


def _offset_cause(orbit: Orbit, gaps_rad: Float64, visited_rad: float) -> str:
    if not len(gaps_rad):
        if orbit.detector_shifts:
            return (
                "The detector's offset changes from view to view, and opposite views do not fill the field."
            )
        return "The detector is offset so far that it does not reach the axis."
    start, covered = "An offset detector needs a full turn, but", f"{np.degrees(visited_rad):.0f}°"
    if not orbit.bed_positions:
        return f"{start} this helix sees some slices over only {covered}."
    gaps = np.degrees(gaps_rad).round(6) % 360
    spans = ", ".join(f"{a:.0f}° and {b or 360:.0f}°" for a, b in gaps[:3]) + ", …" * (len(gaps) > 3)
    scan = "one bed position" if orbit.helical else "the scan"
    return f"{start} {scan} covers {covered}: it has no views between {spans}."


def _warn_of_angles(orbit: Orbit, radius: float) -> None:
    needed = np.pi + 2 * np.arcsin(min(radius / orbit.source_to_axis, 1))
    arc = min((arc_of(orbit.angles_rad[views])[1] for views in orbit.bed_positions), default=orbit.arc_rad)
    lines = np.sort(orbit.angles_rad % np.pi)
    wedge = np.degrees(np.diff(lines, append=lines[0] + np.pi).max())
    if arc < needed - np.clip(orbit.step_rad, np.radians(1), np.radians(_WEDGE_DEG)):
        cause = f"The scan covers {np.degrees(arc):.0f}°; this grid needs {np.degrees(needed):.0f}°."
    elif round(wedge) > _WEDGE_DEG:
        cause = f"No view covers a wedge of {wedge:.0f}° of directions."
    else:
        return
    warn(
        f"{cause} Some edges are not measured: expect streaks and shading, the more so with fbp.",
        "missing-directions",
    )
