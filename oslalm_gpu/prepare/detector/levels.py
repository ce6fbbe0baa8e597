"""The corrections and checks that follow from the survey of a scan: its dead border and its air."""

from ...core.errors import InputError
from ...core.messages import note
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction, MaskedPixels, Offsets
from ..options import Corrections


class KindOfValues(Correction):
    """Refuses values that cannot be what they are said to be."""

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> None:
        assert context.findings
        if refusal := context.findings.refusal():
            raise InputError("{}. {}; or --no-fix-air, if they are right.".format(*refusal))


class DeadBorder(Correction):
    """Gives weight 0 to what is not a measurement."""

    name = "fix_outliers"

    def is_due(self, options: Corrections, context: Context) -> bool:
        return True  # An earlier release may have recorded fix_outliers without it, and twice does no harm.

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        findings = context.findings
        assert findings
        if findings.usable_border().any():
            note(f"{findings.border_text()}; they get weight 0 (fix_outliers).")
        if text := findings.blank_lines_text():
            note(f"{text}, but 0 in every view; they get weight 0 (fix_outliers).")
        findings.warn_of_rows()
        dead = findings.border.unmeasured
        return MaskedPixels(dead[findings.rows]) if findings.survey.frames.weight[dead].any() else None


class AirLevel(Correction):
    """Brings the air to 0."""

    name = "fix_air"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        assert context.findings
        if (offsets := context.findings.air_offsets()) is None:
            return None
        note(f"{context.findings.air_text()}; that is subtracted (fix_air).")
        return Offsets(offsets, source.geometry)


class DoubtfulAir(Correction):
    def fit(self, source: SharedSource, options: Corrections, context: Context) -> None:
        assert context.findings
        context.findings.warn_of_air(source)
