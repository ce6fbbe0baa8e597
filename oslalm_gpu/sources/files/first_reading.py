"""A job's first pass over its files: it finds what cannot be read, and says what the counts hold."""

from ...core.arrays import chunks
from ...core.messages import muted, progress
from ...model.scan import Scan
from ..cache import Cache
from ..counts import Tally
from ..shared import BLOCK_SAMPLES, Share
from ..source import Selection, Source, as_slice
from .reader import ScanReader


def read_through(reader: ScanReader, rays: Selection, share: Share, keep: bool) -> Source:
    """The reader's ``rays``, as a cache if they are to be kept. What is said is of all processes' views."""
    rows, tally = as_slice(rays.rows), Tally()
    own, (_, height, width) = rays.views[share.own], rays.geometry.shape
    runs = [slice(len(own))] if keep else list(chunks(len(own), height * width, BLOCK_SAMPLES))
    geometry = rays.geometry[share.held if keep else runs[0]]
    values, weights = reader.arrays_for(geometry)
    reader.announce()
    if keep:
        views, mine = rays.views[share.held], share.own_part
        reader.fill(own, rows, values[mine], weights[mine], tally)
        for margin in (slice(mine.start), slice(mine.stop, None)):  # Another process counts those.
            if len(views[margin]):
                with muted():
                    reader.fill(views[margin], rows, values[margin], weights[margin], Tally())
    else:
        for run in runs:
            progress("Reading", run.start, len(own))
            with muted():
                reader.fill(own[run], rows, values[: len(own[run])], weights[: len(own[run])], tally)
        progress("Reading", 1, 1)
    reader.report(sum(share.communicator.gather(tally), Tally()))
    if not keep:
        return rays
    return Cache(Scan(values, geometry, weights, rays.mu_water, rays.metadata), share, rays, expendable=True)
