"""The sizes beyond which a header is taken to be damaged, before anything is allocated for it."""

from ...core.errors import InputError

MOST_VIEWS = 1_000_000
MOST_ABSENT_IMAGES = 50_000
"""A header may come without its images, but each name costs time. Laboratory scans have some thousands."""
LONGEST_SIDE = 65_536
MOST_PIXELS = 2**28
MOST_TEXT_BYTES = 2**28
LONGEST_MM = 1e9


def check_size(views: int, rows: int, columns: int) -> None:
    if not 1 <= views <= MOST_VIEWS:
        raise InputError(f"it claims {views:,} views, and 1 to {MOST_VIEWS:,} can be read. Check the file.")
    if not (1 <= rows <= LONGEST_SIDE and 1 <= columns <= LONGEST_SIDE and rows * columns <= MOST_PIXELS):
        raise InputError(
            f"it claims images of {rows:,} × {columns:,} pixels, and the limits are 1 to {LONGEST_SIDE:,} "
            f"a side and {MOST_PIXELS:,} in all. Check the file."
        )


def check_announced(announced: int, present: int) -> None:
    """Before a name is made for each image."""
    check_size(announced, 1, 1)
    if announced - present > MOST_ABSENT_IMAGES:
        raise InputError(
            f"it calls for {announced:,} images, and {present:,} are there. Check its count of projections "
            "and the images' numbers, or copy the scan again."
        )


def check_memory(size: int, what: str, remedy: str) -> None:
    """Refuse ``size`` bytes that this computer could never hold."""
    import psutil

    total = psutil.virtual_memory().total
    if size > total:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of {total / 1e9:.1f} GB of memory. {remedy}"
        )
