"""For a scan that must stay as it is: warnings of all that reading it from a file would mend or refuse."""

import numpy as np

from ...core.messages import warn
from ...sources.shared import SharedSource
from .drift import whole_drift
from .inspection import Findings
from .lost_views import find_lost_views, listed, warn_of_gap
from .tiles import tile_means

_CORRECT = "prepare.correct(scan)"


def warn_of_faults(source: SharedSource) -> None:
    findings = Findings.of(source)
    if refusal := findings.refusal():
        warn(f"In this scan, {refusal[0]}. A Scan takes log(flat / counts).", "not-line-integrals")
        return
    tiles = tile_means(source).copy()
    if findings.usable_border().any():
        warn(
            f"{findings.border_text()}, but count as measured. Give them weight 0, or call {_CORRECT}.",
            "dead-border",
        )
    elif findings.border.dead.any():
        findings.warn_of_rows()
    if text := findings.blank_lines_text():
        warn(f"{text}, but 0 in every view. Give them weight 0, or call {_CORRECT}.", "zeroed-lines")
    if (lost := find_lost_views(tiles)).any():
        warn(
            f"The views {listed(lost)} are blank or dark. Give them weight 0, or call {_CORRECT}.",
            "lost-views",
        )
    warn_of_gap(source)
    if findings.air.is_off:
        warn(f"{findings.air_text()}. Subtract that, or call {_CORRECT}.", "air-level")
    tiles[lost] = np.nan
    if (drift := whole_drift(tiles, findings.fading())) is not None:
        warn(
            f"The air level drifts by {100 * np.ptp(drift):.2g} % between the views. Call {_CORRECT}.",
            "air-drift",
        )
    findings.warn_of_air(source)
