"""The public corrections: rows of the chain, for a scan in memory whose arrays change in place."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Literal, cast

from ..backends.selection import available_cores
from ..core.arrays import Float32, to_host
from ..core.messages import Transcript, listening
from ..core.threads import offering
from ..model.geometry import Geometry
from ..model.geometry.frame import USERS_FRAME, Frame
from ..model.scan import Scan, changeable, in_frame, overwrite, twin, with_warnings
from ..model.settings import DeviceSettings
from ..sources.cache import Cache
from ..sources.counts import CountConverter
from ..sources.shared import Share, SharedSource
from .correction import Context
from .detector.inspection import Findings
from .gaps import Gaps
from .options import Corrections
from .recipe import chosen_corrections, fit_corrections
from .record import applied, with_record

_REPEATABLE = "fix_outliers", "fix_drift", "fix_rings"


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
    threads, ``findings`` what a survey of the whole scan showed, and ``center_row_doubt`` how many rows
    further on the centre row may be.
    """
    wanted = {"axis_column": find_axis, "roll_deg": find_roll, "sense": find_sense}
    find = frozenset(name for name, is_wanted in wanted.items() if is_wanted)
    context = Context(applied(scan), findings, find, stored_columns, center_row_doubt)
    with listening(heard := Transcript()):
        geometry = _run(
            scan, corrections or Corrections(), context, None, share, device.threads if device else None
        )
    overwrite(scan, with_warnings(scan, heard.warnings))
    return twin(scan, geometry=geometry)


def _run(
    scan: Scan,
    options: Corrections,
    context: Context,
    only: Collection[str] | None,
    share: Share | None = None,
    threads: int | None = None,
) -> Geometry:
    """Correct the scan in its upright frame, and return its calibrated geometry."""
    frame = USERS_FRAME if share or context.findings else Frame.of(scan.geometry)  # A reader has turned it.
    overwrite(scan, changeable(scan))
    turned, corrections = in_frame(scan, frame), chosen_corrections(options, only)
    cache = Cache(turned, share)
    if only and "fix_drift" not in only:
        corrections.append(Gaps())
    try:
        with offering(threads or available_cores()):
            if not context.findings and _needs_survey(options, only):
                context = replace(context, findings=Findings.of(SharedSource(cache, share)))
            found = fit_corrections(cache, cache.share, corrections, options, context)[1].geometry
    finally:  # The steps before a refused one have changed the arrays.
        if frame.transposed:
            scan.line_integrals[...] = turned.line_integrals.swapaxes(1, 2)
            scan.weights[...] = turned.weights.swapaxes(1, 2)
        # A single step that finds nothing may be tried again, and leaves no trace.
        kept = {
            name: each for name, each in context.record.items() if each or name not in _REPEATABLE or not only
        }
        # The dictionary itself changes, so that every scan that shares these arrays knows.
        cast(dict, scan.metadata).update(with_record(scan.metadata, kept))
        for step in filter(lambda step: step.mu_water, context.steps):
            overwrite(scan, twin(scan, mu_water=step.mu_water))
    if found == cache.geometry:  # The way back from the upright frame would round it.
        return scan.geometry
    return frame.inverse.geometry(found[cache.share.held])


def _needs_survey(options: Corrections, only: Collection[str] | None) -> bool:
    return "fix_outliers" in only if only else options.fix_outliers or options.fix_air or options.fix_drift


def _alone(scan: Scan, switch: str, **options: Any) -> Any:
    """Run the rows with this switch, and return their outcome. The other options only describe the beam."""
    done = {name: outcome for name, outcome in applied(scan).items() if outcome}
    if switch in _REPEATABLE and switch in done:
        return False
    _run(scan, Corrections.from_mapping(options), Context(done), {switch})
    return applied(scan).get(switch, False)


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
    return _alone(scan, "fix_outliers")


def remove_drift(scan: Scan) -> bool:
    """Bring the air in each of a ``scan``'s views to 0, in place, if it drifts. Returns whether it did."""
    return _alone(scan, "fix_drift")


def remove_rings(scan: Scan) -> bool:
    """Subtract each pixel's own offset, in place, if the scan has such. Returns whether it did."""
    return _alone(scan, "fix_rings")


def correct_beam_hardening(
    scan: Scan, coefficients: Sequence[float] | Literal["auto"] = "auto"
) -> tuple[float, ...]:
    """Replace each y of a ``scan`` by C1 y + C2 y² + …, in place, with its weight. Returns C1, C2, ….

    They are the ``coefficients``. ``"auto"`` fits them for one material, and keeps its mean attenuation.
    If that fit cannot be trusted, the scan stays as it is, with a warning, and there are none.
    """
    return tuple(_alone(scan, "beam_hardening", beam_hardening=coefficients) or ())


def correct_water_and_bone(
    scan: Scan, tube_kv: float | Literal["auto"] = "auto", filtration: str | None = None
) -> float:
    """Undo the hardening of a tube's beam in water and bone, in place. Returns the scan's new ``mu_water``.

    ``tube_kv="auto"`` takes the voltage from the scan's metadata. ``filtration`` is in mm, as in
    ``"Al:2.5,Cu:0.1"``.
    """
    _alone(scan, "tube_kv", tube_kv=tube_kv or "auto", filtration=filtration)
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
    _alone(scan, "fix_scatter", fix_scatter=True, **options)


def reduce_metal(scan: Scan, threshold: float | None = None) -> bool:
    """Mend a scan's rays through metal, in place, after the other steps. Returns whether there is any.

    Metal is what is above the ``threshold`` in 1/mm, by default about 3000 HU.
    """
    return bool(_alone(scan, "fix_metal", fix_metal=True, metal_threshold=threshold))
