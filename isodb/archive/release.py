"""An archive that another release of isodb wrote to last."""

import tempfile
from functools import cache, lru_cache
from pathlib import Path

from isodb.caldb import published
from isodb.caldb.library import Library
from isodb.pipeline import STEPS
from isodb.queries.views import ALL_SHOWN
from isodb.store import sql
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest
from isodb.store.writer import Writer

_SETTING = "steps"


def _fingerprint() -> str:
    """Of all in the software that decides a result."""
    return digest(STEPS.fingerprint(), _published())


@cache
def _published() -> str:
    return digest(published.ENTRIES)


def mark_outdated(writer: Writer, tdts: list[str] | None = None) -> int:
    """Flag the results that their set would no longer produce. Returns how many observations have some."""
    from isodb.engine import defined
    from isodb.engine.staleness import mark_outdated as mark

    processed = writer.values("SELECT DISTINCT cal_set FROM catalogue.set_results")
    if processed:
        library = Library(writer)
        mark(writer, [library[name] for name in processed], tdts)
    defined.mark_outdated(writer)
    return int(writer.values("SELECT count(DISTINCT tdt) FROM catalogue.set_results WHERE outdated")[0])


def adopt(writer: Writer) -> bool:
    """Bring this release's published values, and flag what its steps would compute anew. Returns whether it had to."""
    from isodb.caldb.sets import install_published
    from isodb.engine.defining import declare_added

    is_new = install_published(writer) or writer.setting(_SETTING) != _fingerprint()
    if is_new:
        writer.set_setting(_SETTING, _fingerprint())
        declare_added(writer, STEPS)
        mark_outdated(writer)
    return is_new


@lru_cache(maxsize=8)
def _outdated(root: Path, state: str) -> list[str]:
    with tempfile.TemporaryDirectory(prefix="isodb-") as scratch, sql.connect() as connection:
        trial = Writer(root, connection)
        trial.staging = Path(scratch)
        adopt(trial)
        return trial.values(f"SELECT result_id || cal_set FROM ({ALL_SHOWN}) WHERE outdated")


def show_outdated(catalogue: Catalogue) -> None:
    """Give a reader the flags that the next write will store. It needs no lock and no right to write."""
    is_ours = catalogue.setting(_SETTING) == _fingerprint()
    if not is_ours and "set_results" in catalogue.manifest:
        catalogue.show_as_outdated(_outdated(catalogue.root, digest(catalogue.manifest, _fingerprint())))
