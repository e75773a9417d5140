"""The results of users' definitions: which a set calls for, and computing those that it lacks.

As with any step, a result's id is a hash of its recipe and of its inputs' ids. A table of the scope `observation` has
a result for each observation, and one for its other rows. Any other table has only the latter.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from isodb.engine import defining
from isodb.engine.planner import Failure
from isodb.engine.query_step import STEP, QueryStep
from isodb.engine.readings import CALIBRATION, CATALOGUE, Reading
from isodb.errors import StoreError, UsageError
from isodb.queries.definitions import OBSERVATION, Definition
from isodb.queries.running import open_views
from isodb.queries.views import Views
from isodb.schema.catalogue import PUBLISHED
from isodb.schema.values import Row
from isodb.store.ids import digest, now
from isodb.store.parquet import Staged
from isodb.store.sql import is_among
from isodb.store.writer import Writer
from isodb.version import VERSION

_MOST_TRIES = 60  # of smaller batches, in search of the observations on which a query fails


class Need(NamedTuple):
    """One result that a set calls for."""

    result: str
    is_blocked: bool  # something that it reads is outdated
    simulated: bool
    inputs: list[str]
    calibrations: list[str]


Needs = dict[str | None, Need]  # by TDT; None for the rows of no observation


def needs_of(views: Views, definition: Definition, cal_set: str) -> Needs:
    """From the catalogue alone."""
    reading = Reading.of(views, definition.query or "", [cal_set])
    tdt = "s.tdt" if definition.scope == OBSERVATION else "NULL::VARCHAR"
    rows = views.catalogue.connection.execute(f"""
        SELECT {tdt}, md5(string_agg(concat(cal_set, s.table_name, s.tdt, id), ' ' ORDER BY id, cal_set, s.tdt)),
               bool_or(outdated), coalesce(bool_or(r.simulated), false) OR coalesce(bool_or(f.simulated), false),
               list(id ORDER BY id) FILTER (sort NOT IN ('{CALIBRATION}', '{CATALOGUE}')),
               list(id ORDER BY id) FILTER (sort = '{CALIBRATION}')
        FROM ({reading.sources(views)}) s LEFT JOIN catalogue.results r ON id = result_id
        LEFT JOIN (SELECT DISTINCT tdt, simulated FROM catalogue.files WHERE simulated) f ON f.tdt = s.tdt
        GROUP BY 1
    """).fetchall()
    found = {row[0]: Need(row[1], row[2], row[3], row[4] or [], row[5] or []) for row in rows}
    if definition.scope == OBSERVATION:  # one with no source of its own may still have rows, from a table keyed by TDT
        everyone = views.catalogue.values("SELECT DISTINCT tdt FROM catalogue.files WHERE live AND tdt NOTNULL")
        found = dict.fromkeys(everyone, Need("", False, False, [], [])) | found
    shared = found.pop(None, Need("", False, False, [], []))
    software = VERSION, reading.software(), views.catalogue.setting(PUBLISHED)
    shared = shared._replace(result=digest(definition.table.name, definition.query, cal_set, software, shared.result))
    # A row that names an observation belongs to the rest only until that is ingested.
    rest = shared._replace(result=digest(shared.result, sorted(found)))
    return {None: rest} | {
        tdt: Need(
            digest(shared.result, tdt, own.result),
            shared.is_blocked or own.is_blocked,
            shared.simulated or own.simulated,
            [*own.inputs, rest.result],
            [],
        )
        for tdt, own in sorted(found.items())
    }


def _flag(writer: Writer, name: str, cal_set: str, needs: Needs) -> None:
    is_current = is_among("result_id", (need.result for need in needs.values() if not need.is_blocked))
    change = f"outdated = NOT outdated WHERE cal_set = ? AND table_name = ? AND outdated = ({is_current})"
    writer.update("defined_results", change, [cal_set, name])


def mark_outdated(writer: Writer, but_for: str = "") -> None:
    """Flag the defined results that no longer follow from what they read, and clear the flag of others.

    `but_for` is a set that is known to be up to date.
    """
    if not writer.has_rows("defined_results"):
        return
    query = "SELECT table_name, list(DISTINCT cal_set) FROM catalogue.defined_results WHERE cal_set <> ? GROUP BY ALL"
    shown_in = dict(writer.connection.execute(query, [but_for]).fetchall())
    views = Views(writer)
    for definition in defining.in_order(views):
        name = definition.table.name
        for cal_set in shown_in.get(name, ()):
            _flag(writer, name, cal_set, needs_of(views, definition, cal_set))


def lacking(views: Views, needs: Needs) -> Needs:
    """Those that are not stored."""
    ids = is_among("result_id", (need.result for need in needs.values()))
    stored = set(views.catalogue.values(f"SELECT result_id FROM catalogue.results WHERE {ids}"))
    return {tdt: need for tdt, need in needs.items() if need.result not in stored}


def _compute(writer: Writer, definition: Definition, cal_set: str, needs: Needs, new: Needs) -> dict[str | None, str]:
    """Hand the new results to the writer. Returns why some could not be made: a batch that fails is tried in halves."""
    rows = {
        tdt: {"result_id": own.result, "tdt": tdt, "simulated": own.simulated}
        | {"inputs": own.inputs, "calibrations": own.calibrations}
        for tdt, own in new.items()
    }
    causes: dict[str | None, str] = {}
    made: list[Staged] = []
    with open_views(writer.root) as views:
        step = QueryStep(views, definition, cal_set, [tdt for tdt in needs if tdt])
        waiting, tries = [list(new)], 0
        while waiting:
            tdts, tries = waiting.pop(), tries + 1
            try:
                made.append(step.compute({tdt: rows[tdt] for tdt in tdts}, writer.staging))
            except UsageError as error:
                if len(tdts) > 1 and tries < _MOST_TRIES:
                    waiting += [tdts[len(tdts) // 2 :], tdts[: len(tdts) // 2]]
                else:
                    causes |= dict.fromkeys(tdts, str(error))
        if len(needs) > 2 and not causes:
            step.check_scope(_witnesses(needs, [result for staged in made for result in staged.results]))
    for staged in made:
        writer.add(staged)
    if step.definition != definition:  # what it reads has other columns now
        defining.store(writer, step.definition)
    return causes


def _witnesses(needs: Needs, made: list[Row]) -> set[str]:
    """Observations on which to try the scope: new ones with rows and without, and one that is not new."""
    full, empty = ([row["tdt"] for row in made if row["tdt"] and bool(row["n_rows"]) == has] for has in (True, False))
    kept = sorted(filter(None, needs.keys() - {*full, *empty}))
    return {*full[:1], *full[-1:], *empty[:1], *kept[-1:]}


def _in_words(causes: dict[str | None, str]) -> str:
    tdts = sorted(tdt for tdt in causes if tdt)
    whose = f"for {', '.join(tdts[:5])}{f' and {len(tdts) - 5} more' * (len(tdts) > 5)}: " * bool(tdts)
    return whose + next(iter(causes.values())).split("\n\n")[0].replace("\n", " ")


class Outcome(NamedTuple):
    """What was done for one table. The counts are of observations, or 1 for a table over the whole archive."""

    name: str
    computed: int
    reused: int
    failure: Failure | None
    is_waiting: bool  # for outdated results that it reads


def count(definition: Definition, tdts: Collection[str | None]) -> int:
    """As `process` reports these results."""
    return sum(tdt is not None or definition.scope != OBSERVATION for tdt in tdts)


def _update(writer: Writer, views: Views, definition: Definition, cal_set: str, obstacle: str | None) -> Outcome:
    name = definition.table.name
    needs = needs_of(views, definition, cal_set)
    ready = {tdt: need for tdt, need in needs.items() if not need.is_blocked}
    new = lacking(views, ready)
    try:
        if obstacle:
            raise UsageError(obstacle)
        causes = _compute(writer, definition, cal_set, needs, new) if new else {}
        cause = _in_words(causes) if causes else None
    except (UsageError, StoreError) as error:  # damage says nothing against the results that are stored
        causes = dict.fromkeys(needs if isinstance(error, UsageError) else new, "")
        cause = _in_words({None: str(error)})
    shown = {tdt: need for tdt, need in ready.items() if tdt not in causes}
    _show(writer, name, cal_set, shown, needs.keys() - ready.keys() - causes.keys())
    failure = Failure("", f"table {name}", STEP, cause) if cause else None
    writer.delete("failures", "cal_set = ? AND instrument = ?", [cal_set, f"table {name}"])
    if failure:
        writer.insert("failures", [vars(failure) | {"cal_set": cal_set, "tdt": None, "created": now()}])
    writer.commit()
    computed = count(definition, shown.keys() & new.keys())
    return Outcome(name, computed, count(definition, shown) - computed, failure, len(ready) < len(needs))


def _show(writer: Writer, name: str, cal_set: str, shown: Needs, waiting: Collection[str | None]) -> None:
    """Make the set show these results. Those that are `waiting` for their inputs keep their outdated rows."""
    own = "cal_set = ? AND table_name = ?"
    before = writer.rows(f"FROM catalogue.defined_results WHERE {own}", [cal_set, name])
    key = {"cal_set": cal_set, "table_name": name}
    after: list[Row] = [key | {"tdt": tdt, "result_id": need.result, "outdated": False} for tdt, need in shown.items()]
    after += [row | {"outdated": True} for row in before if row["tdt"] in waiting]
    if {(row["result_id"], row["outdated"]) for row in before} != {
        (row["result_id"], row["outdated"]) for row in after
    }:
        writer.delete("defined_results", own, [cal_set, name])
        writer.insert("defined_results", after)


def update(writer: Writer, cal_set: str) -> Iterator[Outcome]:
    """Bring the set's defined tables up to date, as far as what they read is. Each is committed as it is done."""
    if not writer.has_rows("definitions"):
        return
    views = Views(writer)
    failed: set[str] = set()
    for definition in defining.in_order(views):
        broken = sorted(failed & defining.read_by(views, definition.query or ""))
        outcome = _update(writer, views, definition, cal_set, f"it reads {broken[0]}, which failed" if broken else None)
        failed |= {outcome.name} if outcome.failure else set()
        yield outcome
    mark_outdated(writer, but_for=cal_set)  # those of other sets may read this one
    writer.commit()
