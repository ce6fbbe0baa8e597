"""The built-in phantoms. All are longer than a scan of them, and have detail down to a millimetre."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from .shapes import Shape

MU_WATER = 0.02
PhantomName = Literal["abdomen", "shoulder", "performance"]
Point = tuple[float, float, float]


def _ellipsoid(center: Point, semi_axes: Point, hu: float, turn_deg: float = 0) -> Shape:
    """``hu`` is the step from what lies around it."""
    return Shape(center, semi_axes, hu * MU_WATER / 1000, turn_deg)


def _rod(center: Point, semi_axes: Point, hu: float, turn_deg: float = 0) -> Shape:
    return Shape(center, semi_axes, hu * MU_WATER / 1000, turn_deg, "cylinder")


def _bone(center: Point, semi_axes: Point, turn_deg: float = 0) -> list[Shape]:
    """Marrow in a shell of 2 mm."""
    a, b, c = (axis - min(2.0, axis / 2) for axis in semi_axes)
    return [_ellipsoid(center, semi_axes, 1000, turn_deg), _ellipsoid(center, (a, b, c), -750, turn_deg)]


def _spine(y: float) -> list[Shape]:
    shapes = [_rod((0, y + 24, 0), (7, 7, 300), -30)]
    for z in range(-112, 113, 28):
        shapes += [_rod((0, y, z), (19, 15, 11), 800), _rod((0, y, z), (17, 13, 9.5), -580)]
        shapes += [_ellipsoid((0, y + 42, z - 6), (3.5, 10, 7), 700)]
    return shapes


def _ribs(a: float, b: float) -> list[Shape]:
    shapes = []
    for number, angle_deg in enumerate(range(15, 360, 30)):
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        for z in range(-96 + 7 * (number % 6), 97, 48):
            shapes += _bone((a * cos, b * sin, z), (8, 4, 16), np.degrees(np.arctan2(b * cos, -a * sin)))
    return shapes


def _specks(
    center: Point, semi_axes: Point, count: int, radii: tuple[float, float], hu: float
) -> list[Shape]:
    """Small balls, spread evenly but irregularly through the inner part of an ellipsoid."""
    steps = np.array([0.8191725, 0.6710436, 0.5497005, 0.6180340])
    places = np.arange(1, count + 1)[:, None] * steps % 1
    return [
        _ellipsoid(
            tuple(center + (place[:3] - 0.5) * semi_axes), (np.interp(place[3], (0, 1), radii),) * 3, hu
        )
        for place in places
    ]


def shoulder() -> list[Shape]:
    """A wide, flat trunk with the tops of the lungs and both humeral heads."""
    shapes = [_ellipsoid((0, 0, 0), (232, 112, 500), 900), _ellipsoid((0, 0, 0), (220, 101, 480), 145)]
    for side in (-1, 1):
        lung = (side * 68, 2, -45), (44, 58, 75)
        shapes += [_ellipsoid(*lung, -880), *_specks((side * 68, 2, -15), (40, 50, 45), 16, (0.8, 2.5), 850)]
        shapes += _bone((side * 178, -4, 4), (24, 24, 26))
        shapes += _bone((side * 128, 52, 0), (42, 4, 70), -side * 25)
        shapes += _bone((side * 75, -72, 14), (55, 6, 8), side * 12)
        shapes += [
            _rod((side * 20, -42, 0), (5, 5, 300), 180),
            _ellipsoid((side * 140, -30, 0), (8, 8, 8), -25),
        ]
    return [*shapes, _rod((0, -25, 0), (9, 8, 300), -1040), *_spine(30)]


def performance() -> list[Shape]:
    """A water tank of 200 mm in an acrylic wall, with bar patterns, wires and low-contrast rods."""
    shapes = [_rod((0, 0, 0), (106, 106, 200), 1120), _rod((0, 0, 0), (100, 100, 200), -120)]
    for group, width in enumerate((0.8, 1.0, 1.3, 1.6, 2.5)):
        shapes += [
            _rod((-64 + 27 * group + 2 * width * bar, 38, 0), (width / 2, 8, 12), 900) for bar in range(4)
        ]
    shapes += [
        _rod((x, -60, 0), (radius, radius, 9), 10) for x, radius in ((-40, 7), (-15, 5), (5, 3), (20, 1.5))
    ]
    shapes += [_rod((-55, -10, 0), (12, 12, 200), 50), _rod((55, -10, 0), (12, 12, 200), 900)]
    shapes += [_rod((20, -20, 3), (8, 8, 6), -1000), _rod((0, 72, 0), (0.3, 0.3, 200), 8000)]
    return [*shapes, _ellipsoid((-20, -20, -2), (1, 1, 1), 3000)]


def abdomen() -> list[Shape]:
    """A trunk with both arms beside it, which reach 30 mm beyond a field of 500 mm."""
    shapes = [_ellipsoid((0, 0, 0), (185, 128, 900), 900), _ellipsoid((0, 0, 0), (168, 112, 880), 140)]
    liver = (-72, -18, 20), (68, 62, 85)
    shapes += [
        _ellipsoid(*liver, 60, 20),
        *_specks(*liver, 14, (1.5, 4), 90),
        *_specks(*liver, 5, (4, 9), -35),
    ]
    shapes += [
        _ellipsoid((58, -48, 15), (42, 26, 50), -30, -25),
        _ellipsoid((58, -54, 22), (24, 12, 26), -1000, -25),
    ]
    shapes += [_ellipsoid((112, 22, 30), (22, 38, 55), 70, -20), _rod((14, 18, 0), (10, 10, 300), 220)]
    shapes += _specks((10, -50, -50), (110, 60, 80), 10, (2, 6), -1000)
    for side in (-1, 1):
        shapes += [_ellipsoid((side * 62, 56, -35), (22, 27, 50), 130, side * 30)]
        shapes += [
            _rod((side * 236, 10, 0), (44, 48, 300), 1020),
            _rod((side * 232, 10, 0), (11, 12, 300), 1200),
        ]
        shapes += [_rod((side * 232, 10, 0), (6, 7, 300), -1250)]
    return [*shapes, *_spine(52), *_ribs(157, 102)]


PHANTOMS: dict[str, Callable[[], list[Shape]]] = {
    "abdomen": abdomen,
    "shoulder": shoulder,
    "performance": performance,
}
