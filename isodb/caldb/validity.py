"""When a calibration version holds (Gry et al. 2003, tables 7.40 and 7.42)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from isodb.errors import InputError

Range = tuple[int | None, int | None]  # both ends included; None is open


def _holds(span: Range, value: int | None) -> bool:
    if value is None:
        return span == (None, None)
    return (span[0] is None or span[0] <= value) and (span[1] is None or value <= span[1])


def _meet(one: Range, other: Range) -> bool:
    return all(low is None or high is None or low <= high for low, high in ((one[0], other[1]), (other[0], one[1])))


def _span(label: str, span: Range) -> str:
    first, last = span
    if first is None:
        return "" if last is None else f"{label} up to {last}"
    return f"{label} from {first}" if last is None else f"{label} {first}-{last}"


@dataclass(frozen=True)
class Validity:
    """When a calibration version holds. None leaves a limit open."""

    first_revolution: int | None = None
    last_revolution: int | None = None
    first_utk: int | None = None
    last_utk: int | None = None
    bias: tuple[int, ...] | None = None
    part: str | None = None  # the value of the kind's `part` column

    def __post_init__(self) -> None:
        if any(abs(value or 0) >= 2**31 for value in (*self.revolutions, *self.times, *(self.bias or ()))):
            raise InputError(f"its validity is out of range: {self}")
        if not (_meet(self.revolutions, self.revolutions) and _meet(self.times, self.times)):
            raise InputError(f"its validity ends before it starts: {self}")

    @property
    def revolutions(self) -> Range:
        """The first and the last revolution."""
        return self.first_revolution, self.last_revolution

    @property
    def times(self) -> Range:
        """The first and the last uniform time key."""
        return self.first_utk, self.last_utk

    def within(self, revolutions: Range) -> "Validity":
        """The same, cut to these revolutions."""
        first = [limit for limit in (self.first_revolution, revolutions[0]) if limit is not None]
        last = [limit for limit in (self.last_revolution, revolutions[1]) if limit is not None]
        return replace(self, first_revolution=max(first, default=None), last_revolution=min(last, default=None))

    def holds_in(self, revolution: int) -> bool:
        """Whether the revolution is within its range."""
        return _holds(self.revolutions, revolution)

    def covers(self, revolution: int, utk: int | None, bias: Sequence[int] | None) -> bool:
        """Whether it holds for an observation of this revolution, starting time and bias levels."""
        return (
            self.holds_in(revolution)
            and _holds(self.times, utk)
            and (self.bias is None or self.bias == tuple(bias or ()))
        )

    def overlaps(self, other: "Validity") -> bool:
        """Whether both could hold for one observation."""
        same_bias = self.bias is None or other.bias is None or self.bias == other.bias
        return (
            self.part == other.part
            and same_bias
            and _meet(self.revolutions, other.revolutions)
            and _meet(self.times, other.times)
        )

    def __str__(self) -> str:
        bias = f"bias levels {' '.join(map(str, self.bias))}" if self.bias else ""
        parts = (self.part, _span("revolutions", self.revolutions), _span("UTK", self.times), bias)
        return ", ".join(filter(None, parts)) or "always"
