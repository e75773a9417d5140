"""How a calibration kind is declared."""

from dataclasses import dataclass, field

from isodb.schema.columns import Column, Table


@dataclass(frozen=True)
class Kind:
    """A calibration kind and what makes a table of it acceptable."""

    name: str
    title: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()  # identifies and orders the rows; none for a kind of one row
    archive_file: str = ""  # the ISO file that holds it
    complete: dict[str, tuple[object, ...]] = field(default_factory=dict)  # key values that must all be there
    choices: dict[str, tuple[object, ...]] = field(default_factory=dict)
    rules: tuple[str, ...] = ()  # SQL conditions that every row meets
    grid: tuple[tuple[str, ...], ...] = ()  # every combination of these columns' values has a row
    optional: bool = False  # only some settings of a step need it
    part: str = ""  # a column each of whose values has versions of its own, as where each detector has a file
    readable: bool = True  # False if the archive file's layout is not published
    per_observation: bool = False  # rows name their observation, and versions add up instead of overriding

    @property
    def table(self) -> Table:
        """The table `cal_<name>` that holds its versions."""
        return Table(f"cal_{self.name}", self.title, self.columns)
