"""Calibration and the corrections on line integrals, in their order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

from ..backends.interface import Device
from ..backends.selection import available_cores, choose_device
from ..core.arrays import Float32, to_host
from ..core.errors import InputError
from ..core.threads import offering
from ..model.geometry import Geometry
from ..model.geometry.frame import USERS_FRAME, Frame
from ..model.scan import Scan, in_frame, make_changeable, with_geometry
from ..model.settings import DeviceSettings
from ..model.shared_scan import HeldScan, Share
from ..projections.inpaint import fill_gaps
from ..sources.counts import CountConverter
from .alignment.calibration import calibrate
from .alignment.center_row import settle_center_row
from .detector.drift import level_air
from .detector.inspection import Findings
from .detector.lost_views import warn_of_gap
from .detector.outliers import mask_without_geometry
from .detector.stripes import Stripes, mask_defects, subtract_offsets
from .options import Corrections
from .record import applied, keeping_warnings, record


def correct(
    scan: Scan,
    corrections: Corrections | None = None,
    *,
    find_axis: bool = False,
    find_roll: bool = False,
    find_sense: bool = False,
    stored_columns: tuple[float, float] = (0, 1),
    share: Share | None = None,
    device: DeviceSettings | None = None,
    findings: Findings | None = None,
    center_row_doubt: float = 0.0,
) -> Scan:
    """Calibrate and correct a scan, whose arrays change in place. No correction runs on a scan twice.

    ``corrections`` chooses them. ``find_axis``, ``find_roll`` and ``find_sense`` take the axis column, the
    roll and the sense of rotation from the data, for the geometry of the scan that is returned.

    The last five keywords serve the readers: ``stored_columns`` is the (first, step) by which messages count
    columns, ``share`` says which views of a larger scan this process holds, ``device`` gives the
    threads and where a trial slice is reconstructed, ``findings`` what a survey of the whole scan showed,
    and ``center_row_doubt`` how many rows further on the centre row may be.
    """
    frame = USERS_FRAME if share or findings else Frame.of(scan.geometry)  # A reader has turned it upright.
    wanted = {"axis": find_axis, "roll": find_roll, "sense": find_sense}
    with keeping_warnings(scan), _upright(scan, frame, device) as turned:
        held, corrections, stated = HeldScan(turned, share), corrections or Corrections(), turned.geometry
        outliers = _is_due("fix_outliers", scan, corrections)
        _correct_levels(held, corrections, findings)
        geometry = calibrate(held, **wanted, check=corrections.check_geometry, stored_columns=stored_columns)
        held = _with_geometry(held, geometry)
        _correct_pixels(held, corrections, outliers)
        if center_row_doubt:
            held = _with_geometry(held, settle_center_row(held, center_row_doubt))
        _correct_physics(held, corrections, device)
    if frame.is_users or turned.geometry != stated:
        return with_geometry(scan, frame.inverse.geometry(turned.geometry))
    return with_geometry(scan, scan.geometry)  # The way back from the upright frame would round it.


@contextmanager
def _upright(scan: Scan, frame: Frame, device: DeviceSettings | None = None) -> Iterator[Scan]:
    """The scan in this frame. What happens to its values happens to the scan's."""
    make_changeable(scan)
    turned = in_frame(scan, frame)
    try:
        with offering((device and device.threads) or available_cores()):
            yield turned
    finally:
        vars(scan).update(mu_water=turned.mu_water)
        if frame.transposed:
            scan.line_integrals[...] = turned.line_integrals.swapaxes(1, 2)
            scan.weights[...] = turned.weights.swapaxes(1, 2)


def _with_geometry(held: HeldScan, geometry: Geometry) -> HeldScan:
    vars(held.scan).update(geometry=geometry[held.share.held])
    return HeldScan(held.scan, replace(held.share, geometry=geometry))


def _is_due(step: str, scan: Scan, corrections: Corrections) -> bool:
    return getattr(corrections, step) and step not in applied(scan)


def _correct_levels(held: HeldScan, corrections: Corrections, findings: Findings | None) -> None:
    """The steps that do not need the axis."""
    scan = held.scan
    outliers, drift, air = (
        _is_due(step, scan, corrections) for step in ("fix_outliers", "fix_drift", "fix_air")
    )
    if not (corrections.fix_outliers or corrections.fix_air or drift):
        return
    findings = findings or Findings.of(held)
    if corrections.fix_air and (refusal := findings.refusal()):
        raise InputError(f"{refusal}; or --no-fix-air, if they are right.")
    if corrections.fix_outliers:
        masked = findings.mask_border(scan)
        findings.warn_of_rows()
        if outliers:
            record(scan, "fix_outliers", mask_without_geometry(held) | masked)
        warn_of_gap(held)
    if air:
        record(scan, "fix_air", findings.subtract_air(scan))
    if drift:
        record(scan, "fix_drift", level_air(held, findings.fading()))
    if corrections.fix_air:
        findings.warn_of_air(held)


def _correct_pixels(held: HeldScan, corrections: Corrections, outliers: bool) -> None:
    rings = _is_due("fix_rings", held.scan, corrections)
    stripes = _filled_stripes(held, needed=outliers or rings)
    if outliers and mask_defects(held, stripes):
        record(held.scan, "fix_outliers", True)
        stripes = _filled_stripes(held, needed=rings)
    if rings:
        record(held.scan, "fix_rings", _remove_rings(held, stripes))


def _correct_physics(
    held: HeldScan, corrections: Corrections, device: DeviceSettings | None, only: str | None = None
) -> None:
    if not (corrections.model_the_object or corrections.beam_hardening):
        return
    from .physics.steps import Step, correct_physics

    scan, device = held.scan, device or DeviceSettings(device="cpu")
    chosen = choose_device(device.device, device.threads, device.projector)

    def take(name: str, outcome: Any, step: Step | None, mu_water: float | None) -> None:
        if step:
            step(scan, slice(None))
            fill_gaps(scan.line_integrals, scan.weights)
        held.mu_water = vars(scan)["mu_water"] = mu_water
        record(scan, name, outcome)

    correct_physics(
        held, applied(scan), corrections, chosen, take, lambda: _linearise(held, corrections, chosen), only
    )


def _physics_alone(scan: Scan, only: str | None = None, **options: Any) -> dict[str, Any]:
    corrections = Corrections.from_mapping(options)
    with _upright(scan, Frame.of(scan.geometry)) as turned:
        _correct_physics(HeldScan(turned), corrections, None, only)
    return applied(scan)


def convert_counts(counts: Any, flat: Any, dark: Any = None, **corrections: Any) -> tuple[Float32, Float32]:
    """Line integrals log((flat − dark) / (counts − dark)) and weights, from (view, row, column) counts.

    ``flat`` and ``dark`` are numbers or (row, column) frames; ``flat="auto"`` takes each view's level from
    the air beside the object. The ``corrections`` are ``read_scan``'s keywords ``saturation``,
    ``electronic_noise`` and ``fix_starvation``.
    """
    converter = CountConverter(flat, dark, Corrections.from_mapping(corrections))
    converted = converter.convert(to_host(counts))
    converter.report()
    return converted


def mask_outliers(scan: Scan) -> bool:
    """Give a ``scan``'s dead borders, lost views, bad pixels and zingers weight 0. Returns whether any."""

    def mask(held: HeldScan) -> bool:
        found = Findings.of(held).mask_border(scan) | mask_without_geometry(held)
        found |= mask_defects(held, _filled_stripes(held))
        fill_gaps(scan.line_integrals, scan.weights)
        return found

    return _once(scan, "fix_outliers", mask)


def remove_drift(scan: Scan) -> bool:
    """Bring the air in each of a ``scan``'s views to 0, in place, if it drifts. Returns whether it did."""
    return _once(scan, "fix_drift", level_air)


def remove_rings(scan: Scan) -> bool:
    """Subtract each pixel's own offset, in place, if the scan has such. Returns whether it did."""
    return _once(scan, "fix_rings", lambda held: _remove_rings(held, _filled_stripes(held)))


def correct_beam_hardening(
    scan: Scan, coefficients: Sequence[float] | Literal["auto"] = "auto"
) -> tuple[float, ...]:
    """Replace each y of a ``scan`` by C1 y + C2 y² + …, in place, with its weight. Returns C1, C2, ….

    They are the ``coefficients``. ``"auto"`` fits them for one material, and keeps its mean attenuation.
    """
    return tuple(_physics_alone(scan, beam_hardening=coefficients).get("beam_hardening", ()))


def correct_water_and_bone(
    scan: Scan, tube_kv: float | Literal["auto"] = "auto", filtration: str | None = None
) -> float:
    """Undo the hardening of a tube's beam in water and bone, in place. Returns the scan's new ``mu_water``.

    ``tube_kv="auto"`` takes the voltage from the scan's metadata. ``filtration`` is in mm, as in
    ``"Al:2.5,Cu:0.1"``.
    """
    _physics_alone(scan, tube_kv=tube_kv or "auto", filtration=filtration)
    assert scan.mu_water
    return scan.mu_water


def remove_scatter(
    scan: Scan,
    tube_kv: float | None = None,
    filtration: str | None = None,
    scale: float | Literal["auto"] = 1.0,
) -> None:
    """Subtract the scatter in place, and lower the weights to match. It comes before any beam hardening.

    ``tube_kv`` and ``filtration`` are by default those in the scan's metadata. ``scale`` is the scatter over
    that on a detector without a grid; ``"auto"`` fits it to a patient's soft tissue.
    """
    options = {"tube_kv": tube_kv, "filtration": filtration, "scatter_scale": scale}
    _physics_alone(scan, only="fix_scatter", fix_scatter=True, **options)


def reduce_metal(scan: Scan, threshold: float | None = None) -> bool:
    """Mend a scan's rays through metal, in place, after the other steps. Returns whether there is any.

    Metal is what is above the ``threshold`` in 1/mm, by default about 3000 HU.
    """
    return bool(_physics_alone(scan, fix_metal=True, metal_threshold=threshold)["fix_metal"])


def _once(scan: Scan, name: str, step: Callable[[HeldScan], bool]) -> bool:
    """Run a step, unless it has changed this scan before."""
    if applied(scan).get(name):
        return False
    with _upright(scan, Frame.of(scan.geometry)) as turned:
        if changed := step(HeldScan(turned)):
            record(scan, name, True)
    return changed


def _filled_stripes(held: HeldScan, needed: bool = True) -> Stripes | None:
    fill_gaps(held.scan.line_integrals, held.scan.weights)
    return Stripes.of(held) if needed else None


def _remove_rings(held: HeldScan, stripes: Stripes | None) -> bool:
    if changed := subtract_offsets(held, stripes):
        fill_gaps(held.scan.line_integrals, held.scan.weights)  # As a later call would fill them.
    return changed


def _linearise(held: HeldScan, corrections: Corrections, device: Device) -> None:
    from .physics.hardening import linearise

    factors = linearise(held, corrections.beam_hardening or "auto", device)
    record(held.scan, "beam_hardening", list(factors))
    fill_gaps(held.scan.line_integrals, held.scan.weights)
