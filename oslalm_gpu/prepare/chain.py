"""The corrections, in their order. A new one is a module with a ``Correction``, and a row here."""

from ..core.table import Row

_DETECTOR, _ALIGNMENT, _PHYSICS = (f"{__package__}.{name}" for name in ("detector", "alignment", "physics"))

CHAIN = (
    # These do not need the axis, and would mislead the search for it.
    Row(f"{_DETECTOR}.levels:KindOfValues", "fix_air"),
    Row(f"{_DETECTOR}.levels:DeadBorder", "fix_outliers"),
    Row(f"{_DETECTOR}.lost_views:LostViews", "fix_outliers"),
    Row(f"{_DETECTOR}.outliers:StuckPixels", "fix_outliers"),
    Row(f"{_DETECTOR}.outliers:Zingers", "fix_outliers"),
    Row(f"{_DETECTOR}.lost_views:MissingArc", "fix_outliers"),
    Row(f"{_DETECTOR}.levels:AirLevel", "fix_air"),
    Row(f"{_DETECTOR}.drift:Drift", "fix_drift"),
    Row(f"{_DETECTOR}.levels:DoubtfulAir", "fix_air"),
    Row(f"{_ALIGNMENT}.calibration:Calibration"),
    # These tell the detector from the object by the axis.
    Row(f"{_DETECTOR}.stripes:Defects", "fix_outliers"),
    Row(f"{_DETECTOR}.stripes:Rings", "fix_rings"),
    Row(f"{_ALIGNMENT}.center_row:CenterRow"),
    # Scatter adds to the signal, so it goes before whatever bends the line integrals.
    Row(f"{_PHYSICS}.scatter:ScatterRemoval", "fix_scatter", whole_scan=True),
    # Hardening is corrected while the metal is out, as its streaks would pass for bone.
    Row(f"{_PHYSICS}.metal:MetalOut", "fix_metal", whole_scan=True),
    Row(f"{_PHYSICS}.hardening:Polynomial", "beam_hardening"),
    Row(f"{_PHYSICS}.tissue:TubeHardening", "tube_kv", whole_scan=True),
    Row(f"{_PHYSICS}.metal:MetalBack", "fix_metal"),
    Row(f"{__package__}.gaps:Gaps"),
)
