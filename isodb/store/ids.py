"""Content-derived identifiers."""

import hashlib
import json
from datetime import UTC, datetime
from pathlib import Path


def digest(*parts: object) -> str:
    """16 hex digits that depend only on the JSON form of `parts`."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"), default=datetime.isoformat)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def checksum(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def now() -> datetime:
    """The time in UTC, to the second and without a zone, as the catalogue stores it."""
    return datetime.now(UTC).replace(tzinfo=None, microsecond=0)
