"""Fitting the chain of corrections to a scan, which gives a recipe for any of its rays."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..model.geometry import Geometry
from ..sources.cache import Cache
from ..sources.corrected import Corrected, Fitted
from ..sources.shared import Share, SharedSource
from ..sources.source import Source
from . import chain
from .correction import Context, Correction
from .gaps import Gaps
from .options import Corrections
from .record import with_record


@dataclass(frozen=True)
class Recipe:
    steps: tuple[Fitted, ...] = ()

    def on(self, source: Source) -> Source:
        """The corrected source. A cache is corrected in place, and any other as it is read."""
        for step in self.steps:
            source = source.then(step) if isinstance(source, Cache) else Corrected(source, step)
        return source


class _Recorded(Fitted):
    changes_rays = False

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._record = dict(record)

    def metadata(self, stated: Mapping[str, Any]) -> Mapping[str, Any]:
        return with_record(stated, self._record)


def chosen_corrections(options: Corrections, only: Collection[str | None] | None = None) -> list[Correction]:
    """Those that the options turn on; or of them, ``only`` those with these switches."""
    return [
        row.load()() for row in chain.CHAIN if row.is_on(options) and (only is None or row.switch in only)
    ]


def fit_corrections(
    source: Source, share: Share, corrections: Iterable[Correction], options: Corrections, context: Context
) -> tuple[Recipe, Source]:
    """Each is fitted to the scan as those before it leave it. Returns the recipe, and it ``on`` the
    source."""
    shared = SharedSource(source, share)

    def take(step: Fitted | None) -> None:
        nonlocal shared
        if step:
            shared = SharedSource(Recipe((step,)).on(shared.source), share)
            context.steps.append(step)

    for correction in corrections:
        if not correction.is_due(options, context):
            continue
        if correction.needs_filled:
            take(Gaps().fit(shared, options, context))
        take(fitted := correction.fit(shared, options, context))
        if name := correction.name:
            before = context.record.get(name) or context.done.get(name)
            context.record[name] = before or (fitted.outcome if fitted else False)
    take(_Recorded(context.record))
    return Recipe(tuple(context.steps)), shared.source


def fitting_bytes(options: Corrections, geometry: Geometry) -> int:
    """The corrections are fitted one after the other, and share their libraries."""
    chosen = chosen_corrections(options)
    return max(each.memory(geometry) for each in chosen) + max(each.library_bytes for each in chosen)
