"""The forms in which an instrument brings its calibration: published values, and readers of archive files."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

    from isodb.caldb.validity import Validity
    from isodb.files.tables import UserTable


class Entry(NamedTuple):
    """One version of the built-in set."""

    kind: str
    citation: str
    columns: dict[str, Any]  # tuples; a single value holds for every row
    revolutions: tuple[int | None, int | None] = (None, None)


def rows_of(names: tuple[str, ...], rows: Iterable[tuple[Any, ...]]) -> dict[str, Any]:
    """Columns by name, from rows that have the values in the order of `names`."""
    return dict(zip(names, zip(*rows, strict=True), strict=True))


class Reader(NamedTuple):
    """Reads a family of the archive's calibration files."""

    # From the primary header's keywords and the file's name: its product code, or None if it is not of the family.
    code: Callable[[dict[str, Any], str], str | None]
    # From that code, the file and its name: each kind that it holds. None at all, if isodb has no use for it.
    read: Callable[[str, "HDUList", str], list[tuple[str, "UserTable", "Validity"]]]
