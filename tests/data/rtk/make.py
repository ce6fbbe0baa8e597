"""Lets RTK write the geometries and projections in this folder. Needs the extra `rtk`."""

from pathlib import Path

import itk
from itk import RTK

BALL_CENTER, BALL_RADIUS, BALL_MU = (7.0, -4.0, 11.0), 9.0, 0.05
# Distances to the axis and the detector, projection offsets, out-of-plane and in-plane angles,
# source offsets, the detector's radius, and the directions of the image's first two axes.
CASES = {
    "plain": (200, 330, 0, 0, 0, 0, 0, 0, 0, (1, 1)),
    "skewed": (200, 330, 6, -3, 7, 12, 4, -2, 0, (1, -1)),
    "curved": (120, 200, 14, -3, 0, 0, 3, 1, 200, (1, 1)),
    "parallel": (200, 0, 3, -2, 0, 0, 0, 0, 0, (1, 1)),
}


def write(name, to_axis, to_detector, *rest):
    *offsets, radius, signs = rest
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    geometry.SetRadiusCylindricalDetector(radius)
    for view, angle in enumerate((0, 70, 155, 260)):
        scale = 1 + 0.1 * view
        geometry.AddProjection(to_axis, to_detector, angle, *(scale * offset for offset in offsets))
    kind = itk.Image[itk.F, 3]
    empty = RTK.constant_image_source(
        ttype=[kind], size=[24, 18, 4], spacing=[3, 3.5, 1], origin=[-31, -28 * signs[1], 0]
    )
    empty.SetDirection(itk.matrix_from_array(itk.array_from_matrix(empty.GetDirection()) * [*signs, 1]))
    projections = RTK.ray_ellipsoid_intersection_image_filter(
        empty, geometry=geometry, density=BALL_MU, axis=[BALL_RADIUS] * 3, center=BALL_CENTER
    )
    folder = Path(__file__).with_name(name)
    folder.mkdir(exist_ok=True)
    RTK.write_geometry(geometry, str(folder / "geometry.xml"))
    ending = "mhd" if name == "parallel" else "mha"
    itk.imwrite(projections, str(folder / f"projections.{ending}"), compression=name != "plain")


if __name__ == "__main__":
    for name, case in CASES.items():
        write(name, *case)
