"""Knows which observations need no planning: nothing that decides their results has changed since they were made."""

import json
from collections import Counter
from collections.abc import Collection, Mapping

from isodb.pipeline import release
from isodb.pipeline.notes import Note
from isodb.pipeline.parameters import defaults
from isodb.pipeline.subjects import Key
from isodb.store.ids import digest
from isodb.store.sql import is_among
from isodb.store.writer import Writer

_CALIBRATION = ("cal_sets", "cal_members", "cal_versions")
_STATES = """
    WITH files AS (SELECT tdt, sum(hash(sha256)) AS of_files FROM catalogue.files WHERE live GROUP BY ALL),
         results AS (SELECT tdt, instrument, sum(hash(result_id, outdated)) AS of_results FROM catalogue.set_results
                     WHERE cal_set = $cal_set GROUP BY ALL)
    SELECT tdt, instrument, concat_ws(' ', $shared::VARCHAR, of_files, of_results) AS state
    FROM (SELECT DISTINCT tdt, instrument FROM catalogue.files WHERE live) JOIN files USING (tdt)
    LEFT JOIN results USING (tdt, instrument)
"""


def _values(writer: Writer, cal_set: str) -> dict[str, str]:
    shared = digest(release(), defaults(), [writer.manifest.get(name) for name in _CALIBRATION])
    return {"cal_set": cal_set, "shared": shared}


def _among(keys: Collection[Key]) -> str:
    return is_among("tdt || instrument", map("".join, keys))


def recall(writer: Writer, cal_set: str) -> set[Key]:
    """The observations whose state is still the one in which they were last processed."""
    query = f"""SELECT tdt, instrument FROM catalogue.settled JOIN ({_STATES}) USING (tdt, instrument, state)
                WHERE cal_set = $cal_set"""
    return set(writer.connection.execute(query, _values(writer, cal_set)).fetchall())


def remember(writer: Writer, cal_set: str, notes: Mapping[Key, list[Note]]) -> None:
    """Note the present state of these observations. None of them may have failed, or depend on another."""
    if not notes:
        return
    states = writer.rows(f"FROM ({_STATES}) WHERE {_among(notes)}", _values(writer, cal_set))
    is_dropped = "cal_set NOT IN (SELECT cal_set FROM catalogue.cal_sets)"
    writer.delete("settled", f"{is_dropped} OR (cal_set = ? AND {_among(notes)})", [cal_set])
    said = {key: list(map(json.dumps, own)) for key, own in notes.items()}
    writer.insert(
        "settled", [row | {"cal_set": cal_set, "notes": said[row["tdt"], row["instrument"]]} for row in states]
    )


def summary(writer: Writer, cal_set: str, keys: Collection[Key]) -> tuple[dict[str, int], Counter[Note]]:
    """How many of these settled observations have each table, and each note."""
    if not keys:
        return {}, Counter()
    own = f"cal_set = ? AND {_among(keys)}"
    tables = f"SELECT table_name, count(*) FROM catalogue.set_results WHERE {own} GROUP BY ALL ORDER BY ALL"
    notes = f"SELECT note, count(*) FROM (SELECT unnest(notes) AS note FROM catalogue.settled WHERE {own}) GROUP BY ALL"
    counts, said = (writer.connection.execute(query, [cal_set]).fetchall() for query in (tables, notes))
    return dict(counts), Counter({Note(*json.loads(note)): n for note, n in said})
