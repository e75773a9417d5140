"""What the commands that bring data in return."""

from dataclasses import dataclass, field

from isodb.files.sources import FileFailure


@dataclass
class IngestReport:
    """What `ingest` did, by file. `understood` says in words how each of a user's own tables was read."""

    ingested: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[FileFailure] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)

    def extend(self, other: "IngestReport") -> None:
        """Add the files of another report to this one's."""
        for name, files in vars(self).items():
            files += getattr(other, name)
