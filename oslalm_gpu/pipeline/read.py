"""``read_scan``: from a path to a corrected ``Scan``, whatever the format."""

import os
from typing import Unpack

from ..core.keywords import with_keywords
from ..core.options import check_names
from ..io.options import ReadOptions
from ..model.scan import Scan, in_frame, twin, with_warnings
from ..prepare.options import Corrections
from ..sources.cache import Cache
from .keywords import ReadKeywords
from .workspace import Workspace


@with_keywords(ReadOptions, Corrections)
def read_scan(path: str | os.PathLike[str], **options: Unpack[ReadKeywords]) -> Scan:
    """Read a scan in any known format, and correct it. The keywords are the command's flags.

    Args:
        path: Its file or its folder.
    """
    check_names(options, ReadOptions, Corrections)
    return whole_scan(Workspace(path, options, single_use=True))


def whole_scan(workspace: Workspace) -> Scan:
    """All its rays, corrected, in the user's frame."""
    cache = workspace.prepare().corrected
    assert isinstance(cache, Cache)
    scan = in_frame(twin(cache.take(), metadata=dict(cache.metadata)), workspace.opened.frame.inverse)
    return with_warnings(scan, workspace.said()["warnings"])
