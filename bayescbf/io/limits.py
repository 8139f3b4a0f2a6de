"""Limits on what is read, far above what users bring, so that a bad file is refused quickly."""

from functools import partial
from io import BufferedIOBase

from bayescbf.support.errors import InputError

MOST_ASSETS = 5000
MOST_DAYS = 1_000_000
MOST_BYTES = 2**33
MOST_NESTING = 8
MOST_OBJECTS = 100_000
_ALWAYS_ALLOWED = 2**27  # Any file may expand to 128 MB,
_MOST_EXPANSION = 100  # or to this many times its size. Real data expand less than tenfold.


class Budget:
    """How many more bytes a file may expand to."""

    def __init__(self, file_size: int) -> None:
        self.limit = min(MOST_BYTES, max(_ALWAYS_ALLOWED, _MOST_EXPANSION * file_size))
        self.left = self.limit
        self.require(file_size)

    def require(self, size: float) -> None:
        """Refuse something that would not fit."""
        if size > self.left:
            raise InputError(
                f"It would expand past the limit of {self.limit // 2**20} MB for a file of its "
                "size. If it is sound, save it uncompressed or in parts, or pass the array itself."
            )

    def spend(self, size: int) -> None:
        """Account for an expansion."""
        self.require(size)
        self.left -= size

    def read(self, stream: BufferedIOBase) -> bytes:
        """Read a decompressing stream to its end, or to the limit."""
        parts = []
        for part in iter(partial(stream.read, 2**24), b""):
            self.spend(len(part))
            parts.append(part)
        return b"".join(parts)


def require_shape(days: int, assets: int) -> None:
    """Refuse more days or assets than are supported."""
    if days > MOST_DAYS or assets > MOST_ASSETS:
        raise InputError(
            f"It holds {f'{days} day(s) of ' * bool(days)}{assets} asset(s); the limits are "
            f"{MOST_DAYS} days and {MOST_ASSETS} assets. Save a part of it."
        )


def require_room(days: int, assets: int) -> None:
    """Refuse to make more matrices than are supported."""
    require_shape(days, assets)
    size = 8 * days * assets**2
    if size > MOST_BYTES:
        raise InputError(
            f"{days} day(s) of {assets} assets would take {size / 2**30:.0f} GB, past the limit of "
            f"{MOST_BYTES // 2**30} GB. Use fewer assets, or a part of the days."
        )


def require_panel(days: int, intervals: int, assets: int) -> None:
    """Refuse a larger panel than is supported."""
    require_shape(days, assets)
    size = 8 * days * intervals * assets
    if size > MOST_BYTES // 2:
        raise InputError(
            f"{days} day(s) of {intervals} interval(s) and {assets} assets would take "
            f"{size / 2**30:.0f} GB, past the limit of {MOST_BYTES // 2**31} GB. Use a longer "
            "every=, fewer assets, or a part of the days."
        )


def require_depth(depth: int) -> None:
    """Refuse containers nested deeper than is supported."""
    if depth > MOST_NESTING:
        raise InputError(
            f"Its contents are nested past the limit of {MOST_NESTING} levels. Save the data as "
            "an object of its own."
        )
