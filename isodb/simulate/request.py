"""What `simulate` asks of an instrument's simulator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from isodb.errors import UsageError
from isodb.settings import Settings


@dataclass(frozen=True)
class Request:
    """The arguments of `simulate`, once they are checked."""

    out: Path
    aot: str
    count: int
    seed: int
    revolution: int | None
    raster: tuple[int, int]  # points, lines
    dark_trend: float  # relative, per revolution
    drift: float  # rise of the response per hour since a bias boost
    iras_ratio: float
    settings: Settings  # the instrument's own


Simulator = Callable[[Request], list[str]]  # writes the files, and returns the TDTs


@contextmanager
def folders(out: Path) -> Iterator[tuple[Path, Path]]:
    """`out/raw` and `out/cal`, to be written within the block. Nothing is overwritten."""
    raw, cal = out / "raw", out / "cal"
    try:
        for path in (
            *out.glob("truth*"),
            *out.glob("iras.csv"),
            *out.glob("model.ecsv"),
            *raw.glob("*"),
            *cal.glob("*"),
        ):
            raise UsageError(f"{path} exists; simulate into a new folder")
        for folder in (raw, cal):
            folder.mkdir(parents=True, exist_ok=True)
        yield raw, cal
    except OSError as error:
        raise UsageError(f"{out}: cannot be written: {error.strerror or error}") from error
