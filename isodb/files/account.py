"""What was understood of a user's table, in words: its rows, the column taken for each role, and the rest."""

from dataclasses import dataclass, field

from isodb.files.sources import printable
from isodb.files.tables import UserTable

PREVIEW_ROWS = 5  # that a dry run shows
_MOST_NAMED = 15


@dataclass
class Account:
    """Gathers the decisions of a reader. Printing it tells them."""

    label: str  # the file, or a table in it
    table: UserTable  # as it was read
    roles: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    left_out: dict[str, int] = field(default_factory=dict)  # rows, by reason
    notes: list[str] = field(default_factory=list)

    def take(self, role: str, *columns: str, unit: str = "") -> None:
        """Note that these columns serve for a role. `unit` says how their values were taken."""
        self.roles.append(f"{role}: column {', '.join(columns)}" + (f", {unit}" if unit else ""))
        self.used.update(columns)

    def leave_out(self, count: int, reason: str) -> None:
        """Note that so many rows are not stored. `reason` follows the count."""
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + int(count)

    def __str__(self) -> str:
        ignored = [name for name in self.table.columns if name not in self.used]
        more = [f"and {len(ignored) - _MOST_NAMED} more"] * (len(ignored) > _MOST_NAMED)
        lines = [*self.roles, *(f"left out {count} rows {reason}" for reason, count in self.left_out.items())]
        lines += [f"columns ignored: {', '.join(ignored[:_MOST_NAMED] + more)}"] if ignored else []
        lines += [*self.table.notes, *self.notes]
        kept = f", {len(self.table) - sum(self.left_out.values())} kept" if self.left_out else ""
        return "\n  ".join(map(printable, [f"{self.label}: {len(self.table)} rows read{kept}", *lines]))
