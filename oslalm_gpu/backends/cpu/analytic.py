"""The weighted back projectors of the analytic start, as ``interface.Rays`` defines them."""

from typing import Any

import numpy as np

from ...arrays import Float32
from ...geometry import Geometry
from ..interface import Domain, WedgeViews
from .compiling import inline, kernel
from .footprint import tile_sums
from .footprint_kernels import THREE_UP_TO, deliver
from .layout import TILE, Layout, projection_buffer
from .shadows import (
    AREA,
    FIRST_COLUMN,
    LEFT,
    LOWEST_EDGE,
    ROW_HEIGHT,
    SOURCE_SLICE,
    START,
    STEP,
    WINDOW,
    clamp,
    locate,
    scratch_tables,
    view_table,
)
from .simd import (
    LANES,
    absolute,
    advance,
    floor,
    gather,
    lane_max,
    lane_numbers,
    load,
    load_integer,
    load_spread,
    maximum,
    minimum,
    pick_wide,
    spread,
    sqrt,
    store,
    to_floats,
    to_indices,
    where_positive,
)
from .workers import Workers

_TAPER, _FLOOR = WedgeViews.TAPER, WedgeViews.FLOOR


@inline
def _place_columns(floats: Any, ints: Any, c: int, position: Any, columns: int) -> None:
    """``position`` counts pixel centres in data that have a column of zeros on each side."""
    first = clamp(floor(position), 0.0, columns - 2)
    store(ints, FIRST_COLUMN + c, to_indices(first))
    store(floats, LEFT + c, clamp(position - first, 0.0, 1.0))


@inline
def _place_rows(floats: Any, ints: Any, k: int, rows: int) -> None:
    for c in range(0, TILE, LANES):
        row = load(floats, START + c) + k * load(floats, STEP + c)
        store(ints, WINDOW + c, to_indices(clamp(row - 0.01, 0.0, rows - 1)))


@inline
def _sample(data: Any, at: int, stride: int, floats: Any, ints: Any, c: int, row: Any, near: bool) -> Any:
    """Interpolate at rows on the detector. If they are ``near`` each other, one window holds them."""
    pixel = at + load_integer(ints, FIRST_COLUMN + c) * stride
    index, right = to_indices(row), load_spread(floats, LEFT + c)
    fraction, left = row - to_floats(index), 1.0 - right
    if near:
        window = load_integer(ints, WINDOW + c)
        pixel, index = pixel + window, advance(index, -window)
        first = left * load(data, pixel) + right * load(data, pixel + stride)
        second = left * load(data, pixel + LANES) + right * load(data, pixel + stride + LANES)
        below, above = pick_wide(first, second, index), pick_wide(first, second, advance(index, 1))
    else:
        below = left * gather(data, pixel, index) + right * gather(data, pixel + stride, index)
        above = left * gather(data, pixel + 1, index) + right * gather(data, pixel + stride + 1, index)
    return below + fraction * (above - below)


@kernel
def _fdk_tiles(
    volume: Any, low: int, high: int, xs: Any, ys: Any, offsets: Any, counts: Any, first_tile: int,
    last_tile: int, table: Any, rows: int, data: Any, sums: Any, floats: Any, ints: Any,
) -> None:  # fmt: skip
    views, columns, stride = data.shape
    depth, top = sums.size // TILE, spread(rows - 1)
    for tile in range(first_tile, last_tile):
        for view in range(views):
            entry, steepest = table[view], spread(0.0)
            for c in range(0, TILE, LANES):
                x, y = load(xs, tile * TILE + c), load(ys, tile * TILE + c)
                column, magnification, _, _, in_front = locate(table, view, x, y, columns - 2)
                _place_columns(floats, ints, c, column + 0.5, columns)
                step = magnification / entry[ROW_HEIGHT]
                start = (0.5 - entry[SOURCE_SLICE]) * step - (entry[LOWEST_EDGE] / entry[ROW_HEIGHT] + 0.5)
                store(floats, START + c, start)
                store(floats, STEP + c, step)
                store(floats, AREA + c, where_positive(in_front, magnification * magnification, 0.0))
                steepest = maximum(step, steepest)
            near, at = lane_max(steepest) <= THREE_UP_TO, view * columns * stride
            for k in range(low, high, LANES):
                _place_rows(floats, ints, k, rows)
                slices = lane_numbers() + k
                for c in range(counts[tile]):
                    row = clamp(
                        load_spread(floats, START + c) + slices * load_spread(floats, STEP + c), 0.0, top
                    )
                    value = _sample(data, at, stride, floats, ints, c, row, near)
                    store(
                        sums, c * depth + k, load(sums, c * depth + k) + load_spread(floats, AREA + c) * value
                    )
        deliver(sums, depth, volume, offsets, tile * TILE, counts[tile], low, high, True)


@inline
def _place_wedge(
    xs: Any, ys: Any, tile: int, direction: Any, source_slices: Any, columns: int, frame: Any,
    floats: Any, ints: Any,
) -> bool:  # fmt: skip
    radius, per_column, first_row, rows_per_slice = frame
    steepest, middle = spread(0.0), 0.5 * (columns - 1)
    for c in range(0, TILE, LANES):
        x, y = load(xs, tile * TILE + c), load(ys, tile * TILE + c)
        t = x * direction[0] + y * direction[1]
        length = sqrt(maximum(radius * radius - t * t, 0.0)) - x * direction[1] + y * direction[0]
        position = t * per_column + middle
        _place_columns(floats, ints, c, position, columns)
        store(floats, AREA + c, where_positive(absolute(position - middle) - (middle - 1), 0.0, 1.0))
        source = gather(source_slices, 0, to_indices(clamp(position - 0.5, 0.0, columns - 3)))
        step = rows_per_slice / maximum(length, 0.01 * radius)
        store(floats, STEP + c, step)
        store(floats, START + c, first_row - source * step)
        steepest = maximum(step, steepest)
    return lane_max(steepest) <= THREE_UP_TO


@kernel
def _wedge_tiles(
    volume: Any, low: int, high: int, xs: Any, ys: Any, offsets: Any, counts: Any, first_tile: int,
    last_tile: int, directions: Any, source_slices: Any, reach: Any, group_starts: Any, frame: Any,
    rows: int, data: Any, sums: Any, values: Any, weights: Any, floats: Any, ints: Any,
) -> None:  # fmt: skip
    _, columns, stride = data.shape
    depth, top, middle, per_half = (
        sums.size // TILE,
        spread(rows - 1),
        spread((rows - 1) / 2),
        spread(2 / rows),
    )
    for tile in range(first_tile, last_tile):
        count = counts[tile]
        for group in range(len(group_starts) - 1):
            for view in range(group_starts[group], group_starts[group + 1]):
                begin, end = max(reach[view, 0], low), min(reach[view, 1], high)
                if begin >= end:
                    continue
                near = _place_wedge(
                    xs, ys, tile, directions[view], source_slices[view], columns, frame, floats, ints
                )
                for k in range(begin, end, LANES):
                    _place_rows(floats, ints, k, rows)
                    slices = lane_numbers() + k
                    reached = where_positive(end - slices, 1.0, 0.0)
                    for c in range(count):
                        row = load_spread(floats, START + c) + slices * load_spread(floats, STEP + c)
                        value = _sample(
                            data, view * columns * stride, stride, floats, ints, c, clamp(row, 0.0, top), near
                        )
                        q = absolute(row - middle) * per_half
                        s, squared = clamp((1.0 - q) * (1 / _TAPER), 0.0, 1.0), minimum(q * q, 1e12)
                        weight = (s * s * (3.0 - 2.0 * s) + _FLOOR / (1.0 + squared * squared)) * reached
                        at = c * depth + k
                        store(values, at, load(values, at) + weight * value * load_spread(floats, AREA + c))
                        store(weights, at, load(weights, at) + weight)
            for at in range(0, count * depth, LANES):
                weight = load(weights, at)
                store(sums, at, load(sums, at) + where_positive(weight, load(values, at) / weight, 0.0))
                store(values, at, 0.0)
                store(weights, at, 0.0)
        deliver(sums, depth, volume, offsets, tile * TILE, count, low, high, True)


class AnalyticProjector:
    def __init__(self, domain: Domain, layout: Layout, workers: Workers) -> None:
        self._grid, self._layout, self._workers = domain.grid, layout, workers

    def add_fdk(self, geometry: Geometry, filtered: Float32, out: Float32) -> None:
        arguments = view_table(geometry, self._grid), geometry.rows, self._framed(filtered)
        self._run(_fdk_tiles, out, arguments, sums=1)

    def add_wedges(self, views: WedgeViews, out: Float32) -> None:
        dz = self._grid.voxel_size[0]
        frame = (
            views.radius,
            1 / views.column_step,
            -views.first_slope / views.slope_step,
            dz / views.slope_step,
        )
        arguments = (
            np.stack([np.cos(views.angles_rad), np.sin(views.angles_rad)], axis=1).astype(np.float32),
            ((views.source_z - self._grid.origin[0]) / dz).astype(np.float32),
            np.ascontiguousarray(views.reach, np.int64),
            np.ascontiguousarray(views.group_starts, np.int64),
            tuple(map(np.float32, frame)),
            views.values.shape[1],
            self._framed(views.values),
        )
        self._run(_wedge_tiles, out, arguments, sums=3)

    def _framed(self, values: Float32) -> Float32:
        """The views in the CPU's order, between two columns of zeros."""
        views, rows, columns = values.shape
        data = projection_buffer(views, rows, columns + 2)
        inner = data[:, 1:-1, :rows].transpose(0, 2, 1)
        self._workers.split(lambda start, stop: np.copyto(inner[start:stop], values[start:stop]), views)
        return data

    def _run(self, back_project: Any, out: Float32, arguments: tuple[Any, ...], sums: int) -> None:
        layout = self._layout

        def work(start: int, stop: int) -> None:
            scratch = (*(tile_sums(layout.shape[0]) for _ in range(sums)), *scratch_tables(0))
            back_project(out, *layout.tiled, start, stop, *arguments, *scratch)

        self._workers.split(work, len(layout.tiles), least=2)
