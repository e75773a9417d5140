"""Data files that the catalogue does not list: leftovers, or files that were away while the archive was repaired."""

import logging
from itertools import accumulate
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema import DERIVED
from isodb.store.catalogue import DATA, Catalogue, read_journal
from isodb.store.parquet import TAGS, ResultWriter
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

ASIDE = "damaged"
_OUR_NAMES = f"*-{'[0-9a-f]' * 16}.parquet"  # a file of any other name is the user's
_WANTED = """SELECT unnest(result_ids) FROM catalogue.files UNION SELECT unnest(result_ids) FROM catalogue.user_tables
             UNION SELECT version_id FROM catalogue.cal_versions"""


def find(catalogue: Catalogue) -> list[str]:
    """Their paths within the archive."""
    listed = {*catalogue.values("SELECT path FROM catalogue.data_files"), *read_journal(catalogue.root)}
    return sorted({f"{DATA}/{path.name}" for path in (catalogue.root / DATA).glob(_OUR_NAMES)} - listed)


def set_aside(path: Path) -> Path:
    """Move a data file to the folder `damaged/`, from which isodb deletes nothing."""
    folder = path.parent.with_name(ASIDE)
    folder.mkdir(exist_ok=True)
    taken = len(list(folder.glob(f"{path.stem}*")))
    return path.rename(folder / (f"{path.stem}.{taken}{path.suffix}" if taken else path.name))


def _results(path: Path) -> dict[str, pa.Table] | None:
    """A file's rows by result; None unless all of its pages match Parquet's own checksums."""
    try:
        rows = pq.ParquetFile(path, page_checksum_verification=True).read()
        ids = rows["result_id"].cast(pa.string())
    except (OSError, KeyError, pa.ArrowException):
        return None
    runs = ids.value_counts().to_pylist()  # in the order of their first rows
    starts = accumulate((run["counts"] for run in runs), initial=0)
    return {run["values"]: rows.slice(start, run["counts"]) for run, start in zip(runs, starts, strict=False)}


def _take_back(writer: Writer, table: str, results: dict[str, pa.Table]) -> None:
    is_calibration = table.startswith("cal_")
    # The rows of a calibration may name their own observations.
    tags = [name for name in TAGS if not (is_calibration and name == "tdt")]
    output = ResultWriter(writer.staging)
    for result, rows in results.items():
        facts = {"tdt": None if is_calibration else rows["tdt"][0].as_py(), "simulated": rows["simulated"][0].as_py()}
        output.add({"result_id": result, "table_name": table, **facts}, rows.drop_columns(tags))
    writer.add(output.finish())


def settle(writer: Writer) -> None:
    """Take back the lost rows that orphans hold. Only a file that the archive can do without is then deleted."""
    for path in find(writer):
        table = Path(path).stem.rpartition("-")[0]
        if table in DERIVED or table in writer.values("SELECT name FROM catalogue.definitions"):
            writer.retire([path])
            continue
        results = _results(writer.root / path)
        stored = writer.source_results()
        lost = set(writer.values(_WANTED)) - stored
        if found := {result: rows for result, rows in (results or {}).items() if result in lost}:
            _take_back(writer, table, found)
            log.info("Took back the lost rows in %s", path)
        if results is not None and results.keys() <= stored | lost:
            writer.retire([path])
        else:
            log.info("%s may hold ingested rows, and is kept as %s", path, set_aside(writer.root / path))
