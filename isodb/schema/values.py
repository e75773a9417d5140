"""Names for the plain values that pass between the layers."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import NDArray

Row = dict[str, Any]  # one value for each column, by its name
Columns = dict[str, Any]  # for each column: an array or list of all rows' values, one value for all, or None
Header = dict[str, Any]  # the values of a FITS header's cards, by keyword
Numbers: TypeAlias = "NDArray[Any] | float"  # an array that broadcasts, or one value for all
