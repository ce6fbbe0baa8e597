"""A geometry summed up as a path around the z axis: the figures that defaults and FBP start from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Float64, Indices
from .grid import Grid
from .layer import STEEP_DEG, Layer, rises_deg
from .lines import THIN_RIM, MeasuredLines
from .travel import arc_of, beam_heights, find_bed_positions, travels
from .upright import SMALL_TILT_DEG, on_its_side
from .vectors import Geometry, dot, unit


@dataclass(frozen=True, eq=False)
class Orbit:
    geometry: Geometry
    whole: "Orbit | None"
    """Of the scan that these views and rows were cut from. It decides what kind of path they are."""
    angles_rad: Float64
    """Each view's angle b, unwrapped; the source is at (sin b, −cos b) times its radius."""
    source_z: Float64
    source_to_axis: float
    source_to_detector: float
    pixel_at_axis: tuple[float, float]
    """A pixel's (height, width), scaled to the axis."""
    fan_rad: tuple[float, float]
    """From the ray through the axis to the detector's outer edges, growing along (cos b, sin b)."""
    view_fans_rad: Float64
    """The same for each view, as (view, 2). They differ only if the detector shifts by over a thin rim."""
    cone_slopes: tuple[float, float]
    """The rise per unit of horizontal travel, of the rays to the lower and upper edge."""
    focal_spots: int
    """The number of positions that a flying focal spot cycles through; 1 without."""
    layer: Layer | None
    """Of laminography and tomosynthesis."""

    @classmethod
    def of(cls, geometry: Geometry, whole: "Orbit | None" = None) -> "Orbit":
        source = geometry.source
        radius = np.hypot(source[:, 0], source[:, 1])
        angles = np.unwrap(np.arctan2(source[:, 0], -source[:, 1]))
        along = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)[:, None]
        inward = np.cross([0, 0, 1], along)
        rows, columns = geometry.rows, geometry.columns
        # The middles of the four edges, so that a detector on its side is measured too.
        edges = geometry.positions(
            [(rows - 1) / 2, (rows - 1) / 2, -0.5, rows - 0.5],
            [-0.5, columns - 0.5, (columns - 1) / 2, (columns - 1) / 2],
        )
        rays = edges - source[:, None]
        rises = rises_deg(geometry)
        # Views from above, as on crossed circles, have no fan about z.
        around = rises <= rises.min() + STEEP_DEG
        fans = np.arctan2(dot(rays, along), dot(rays, inward))
        slopes = rays[..., 2] / np.maximum(np.hypot(rays[..., 0], rays[..., 1]), 1e-30)
        fan, slope = (np.median(np.sort(values[around], axis=1), axis=0) for values in (fans, slopes))
        height, width = (float(np.median(np.linalg.norm(step, axis=1))) for step in (geometry.v, geometry.u))
        if on_its_side(geometry):
            height, width = width, height
        to_axis, to_detector = float(np.median(radius[around])), float(np.median(geometry.distance))
        layer = whole.layer if whole else Layer.of(geometry)
        lean = np.arcsin(np.minimum(np.abs(geometry.normal[:, 2]), 0.99))
        along_beam = np.median(radius / np.where(np.degrees(lean) > SMALL_TILT_DEG, np.cos(lean), 1))
        depth = layer.scale * to_detector if layer else float(along_beam)
        usual = np.array([fan.min(), fan.max()])
        own = np.where(around[:, None], np.stack([fans.min(axis=1), fans.max(axis=1)], axis=1), usual)
        shifts = not layer and np.ptp(own, axis=0).max() > (1 - THIN_RIM) * np.abs(usual).max()
        return cls(
            geometry=geometry,
            whole=whole and (whole.whole or whole),
            angles_rad=angles,
            source_z=source[:, 2],
            source_to_axis=to_axis,
            source_to_detector=to_detector,
            pixel_at_axis=(height * depth / to_detector, width * depth / to_detector),
            fan_rad=(float(fan.min()), float(fan.max())),
            view_fans_rad=own if shifts else np.broadcast_to(usual, own.shape),
            cone_slopes=(float(slope.min()), float(slope.max())),
            focal_spots=_focal_spots(geometry),
            layer=layer,
        )

    @property
    def step_rad(self) -> float:
        """The mean angle between neighbouring views."""
        views = len(self.angles_rad)
        return float(np.ptp(self.angles_rad)) / (views - 1) if views > 1 else 2 * np.pi

    @property
    def turns(self) -> float:
        return self.step_rad * len(self.angles_rad) / (2 * np.pi)

    @property
    def rounds(self) -> float:
        """How often the source goes over its angles. Unlike ``turns``, it counts circles of any sense."""
        return max(self.turns, len(self.bed_positions), 1)

    @property
    def collimation(self) -> float:
        """The beam's height at the axis."""
        return (self.cone_slopes[1] - self.cone_slopes[0]) * self.source_to_axis

    @property
    def least_travel(self) -> float:
        """Travel up to this leaves nearly every slice in every view, so it counts as none."""
        return max(0.1 * self.collimation, self.pixel_at_axis[0] / 2)

    @cached_property
    def heights(self) -> Float64:
        """Where the middle of each view's beam meets the axis."""
        if self.layer:
            return np.full(self.geometry.views, self.layer.middle[2])
        return beam_heights(self.geometry, self.focal_spots)

    @cached_property
    def bed_positions(self) -> list[Indices]:
        """The views of each circle, lowest first. A circle may wobble, nod or lean; a helix has none."""
        whole, circle = self.whole or self, [np.arange(len(self.angles_rad))]
        if self.whole and len(whole.bed_positions) < 2:
            return circle if whole.bed_positions else []
        if self.whole:
            tops = [whole.heights[views].max() for views in whole.bed_positions[:-1]]
            bottoms = [whole.heights[views].min() for views in whole.bed_positions[1:]]
            numbers = np.searchsorted(np.add(tops, bottoms) / 2, self.heights)
            return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        half_row, least, collimation = self.pixel_at_axis[0] / 2, self.least_travel, self.collimation
        if np.ptp(self.heights) <= least:
            return circle
        for apart in (least, half_row):
            if found := find_bed_positions(self.angles_rad, self.heights, apart, collimation):
                return found
        moves = np.ptp(self.source_z) > least and travels(self.heights, least, collimation)
        return [] if moves else circle

    @property
    def helical(self) -> bool:
        """Whether the gantry travels along z, as it turns or between ``bed_positions``."""
        return len(self.bed_positions) != 1

    @property
    def kind(self) -> str:
        if self.layer:
            return "tomosynthesis" if self.layer.tomosynthesis else "steep"
        return {0: "helical", 1: "axial"}.get(len(self.bed_positions), "stacked circles")

    @property
    def feed_per_turn(self) -> float:
        """Signed mm of travel along z for each turn, in the order of the views."""
        if not self.helical or self.step_rad == 0:
            return 0.0
        turned = np.abs(self.angles_rad - self.angles_rad[0]) / (2 * np.pi)
        return float(np.polyfit(turned, self.source_z, 1)[0])

    @property
    def pitch(self) -> float:
        """The feed of one turn over the beam's height at the axis."""
        return abs(self.feed_per_turn) / self.collimation

    @property
    def arc_rad(self) -> float:
        """The part of the circle that the source visits: all but its one outstanding gap."""
        return arc_of(self.angles_rad)[1]

    def width_seen(self, grid: Grid) -> float:
        """A voxel's, across the rays. Those of tomosynthesis all run along its depth."""
        _, dy, dx = grid.voxel_size
        if not (self.layer and self.layer.tomosynthesis):
            return (dy * dx) ** 0.5
        return float(np.hypot(dy * self.layer.normal[0], dx * self.layer.normal[1]))

    @property
    def detector_shifts(self) -> bool:
        """Whether the detector's offset changes from view to view."""
        return bool(np.ptp(self.view_fans_rad, axis=0).any())

    @property
    def fan_radius(self) -> float:
        """How far from the axis the outermost rays pass."""
        return self.source_to_axis * float(np.sin(np.abs(self.view_fans_rad).max()))

    @cached_property
    def field_radius(self) -> float:
        """The radius of the scanned field, from the lines that are measured; see ``MeasuredLines``."""
        if self.whole and self.whole.helical:
            return self.whole.field_radius
        if self.layer and self.layer.tomosynthesis:  # It does not turn about z.
            fan = max(min(-self.fan_rad[0], self.fan_rad[1]), 0.0)
        else:
            fan = max(
                MeasuredLines.of(self.angles_rad[views], self.view_fans_rad[views]).field_rad
                for views in self.bed_positions or [np.arange(len(self.angles_rad))]
            )
        return self.source_to_axis * float(np.sin(fan))

    @property
    def is_half_fan(self) -> bool:
        """Whether the field is much wider than the detector's short side, and so takes a full turn."""
        short = np.minimum(-self.view_fans_rad[:, 0], self.view_fans_rad[:, 1]).min()
        return bool(self.source_to_axis * np.sin(short) < THIN_RIM * self.field_radius)


def _focal_spots(geometry: Geometry) -> int:
    """The period with which the source moves about in the detector's own frame."""
    offset = geometry.source - geometry.detector
    axes = unit(geometry.u), unit(geometry.v), geometry.normal
    spot = np.stack([dot(offset, axis) for axis in axes], axis=1)
    if geometry.views < 16:
        return 1
    jumps = [float(np.median(np.linalg.norm(spot[lag:] - spot[:-lag], axis=1))) for lag in range(1, 5)]
    if jumps[0] < 0.02 * np.linalg.norm(geometry.u[0]):
        return 1
    return next((lag for lag in (2, 3, 4) if jumps[lag - 1] < 0.1 * jumps[0]), 1)
