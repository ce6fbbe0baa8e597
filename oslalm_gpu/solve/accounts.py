"""What each slab's run has to tell, as JSON values, and one account of them all."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import groupby
from statistics import fmean
from typing import Any

from ..core.arrays import Float32
from ..core.messages import Message, note, warn
from ..model.result import PassRecord

Account = dict[str, Any]


def account_of(
    slices: range,
    history: Sequence[PassRecord],
    warnings: Sequence[Message],
    residual: Float32 | None,
    over_noise: float | None,
    offset_variance: float,
) -> Account:
    return {
        "slices": [slices.start, slices.stop],
        "history": [asdict(record) for record in history],
        "warnings": list(warnings),
        "codes": [[warning.code, warning.remedy] for warning in warnings],
        "residual": residual,
        "residual_over_noise": over_noise,
        "offset_variance": offset_variance,
    }


def note_offsets(accounts: Sequence[Account]) -> None:
    if variance := fmean(each.get("offset_variance", 0.0) for each in accounts):
        percent = float(f"{100 * variance**0.5:.1g}")
        note(f"Offsets of {percent:g} % RMS were fitted with the image, against rings (ring_strength).")


def say_once(accounts: Sequence[Account]) -> None:
    """Warnings of one kind become one."""
    if (passes := sorted({len(each["history"]) for each in accounts}))[-1]:
        note(f"The slabs took {' to '.join(map(str, sorted({passes[0], passes[-1]})))} passes.")
    said = [(warning.code, each["slices"], warning) for each in accounts for warning in _warnings(each)]
    for _, alike in groupby(sorted(said), key=lambda each: each[0]):
        (_, (first, end), warning), *more = alike
        others = f", and in {len(more)} more slab{'s' * (len(more) > 1)}" * bool(more)
        warn(f"In the slices {first} to {end - 1}{others}: {warning}", warning.code, warning.remedy)


def _warnings(account: Account) -> list[Message]:
    # Slabs of version 2 have no codes. There, warnings that differ only in their figures are of one kind.
    codes = account.get("codes") or [(re.sub(r"[\d.]+", "", text), {}) for text in account["warnings"]]
    return [Message(text, *code) for text, code in zip(account["warnings"], codes, strict=True)]


def joined_history(accounts: Sequence[Account]) -> tuple[PassRecord, ...]:
    """Each pass as the slab that changed most in it, with the time of all. Costs overlap, so none is kept."""
    histories, records = [each["history"] for each in accounts], []
    for number in range(max(map(len, histories))):
        worst = max(
            (each[number] for each in histories if len(each) > number), key=lambda one: one["change_hu"]
        )
        seconds = sum(each[: number + 1][-1]["seconds"] for each in histories if each)
        records.append(replace(PassRecord(**worst), seconds=seconds, cost=None))
    return tuple(records)
