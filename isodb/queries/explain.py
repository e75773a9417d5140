"""Where a result came from, and what an archive holds."""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from isodb.errors import UsageError, counted
from isodb.queries.definitions import OBSERVATION
from isodb.queries.views import Views
from isodb.schema import DERIVED
from isodb.schema.unread import advice_for
from isodb.schema.values import Row
from isodb.store.catalogue import FORMAT, Catalogue
from isodb.store.sql import is_among, literal


@dataclass
class Provenance:
    """A node of the tree of what a result was computed from. Printing it draws the tree."""

    label: str
    children: list["Provenance"] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [self.label]
        for number, child in enumerate(self.children, 1):
            first, *rest = str(child).split("\n")
            is_last = number == len(self.children)
            lines += [("`- " if is_last else "|- ") + first, *(("   " if is_last else "|  ") + line for line in rest)]
        return "\n".join(lines)


def _origin(edge: Row) -> Provenance:
    if edge["role"] is None:
        return Provenance(f"result {edge['input_id']}: lost, see `isodb verify`")
    version = f" version {edge['input_id']}" if edge["role"] == "calibration" else ""
    details = [f"sha256 {edge['sha256']}"] if edge["sha256"] else []
    query = edge["query"]
    if query and edge["source"] == "isodb mask":  # one version may hold the masks of many observations
        query = ", ".join(json.dumps(mask) for mask in json.loads(f"[{query}]") if mask["tdt"] == edge["tdt"])
    details += ["query: " + " ".join(query.split())] if query else []
    return Provenance(
        f"{edge['role']} {edge['name']}{version}: {edge['source']}", [Provenance(text) for text in details]
    )


def why(views: Views, tdt: str, table: str | None, cal_set: str) -> Provenance:
    """The tree for one table, or for the observation's last ones. A step met twice is spelled out once."""
    catalogue = views.catalogue
    views.define("provenance provenance_inputs")
    shown = {
        row["table_name"]: row
        for row in catalogue.rows("FROM provenance WHERE tdt = ? AND cal_set = ?", [tdt, cal_set])
    }
    failures = catalogue.rows("FROM catalogue.failures WHERE tdt = ? AND cal_set = ?", [tdt, cal_set])
    known = [*DERIVED, *views.definitions]
    if table is not None and table not in known:
        raise UsageError(f"no derived table {table!r}; there are {', '.join(known)}")
    if table in views.definitions and views.definitions[table].query:
        return of_defined(views, table, cal_set, tdt)
    if not failures and not (table in shown if table else shown):
        is_known = catalogue.values("SELECT 1 FROM catalogue.files WHERE tdt = ?", [tdt])
        what = f"has no {table or 'results'} in set {cal_set!r}" if is_known else "is not in the archive"
        raise UsageError(f"observation {tdt} {what}")
    results = {row["result_id"]: row for row in catalogue.rows("FROM catalogue.results WHERE tdt = ?", [tdt])}
    edges = catalogue.rows("FROM provenance_inputs WHERE tdt = ? ORDER BY role DESC, name", [tdt])
    told: dict[str, str] = {}

    def tree(result_id: str) -> Provenance:
        result = results[result_id]
        name = f"{result['table_name']} {result_id}"
        recipe = repr([result[part] for part in ("step", "parameters", "facts", "inputs", "calibrations")])
        if recipe in told:
            return Provenance(
                f"{name}: " + ("as above" if told[recipe] == name else f"made with {told[recipe]}, above")
            )
        told[recipe] = name
        made = "step {step} version {step_version}, isodb {software}, {created} UTC".format(**result)
        node = Provenance(f"{name}: {made}")
        for label in ("parameters", "facts"):
            if values := json.loads(result[label]):
                node.children.append(
                    Provenance(f"{label}: " + ", ".join(f"{k}={json.dumps(v)}" for k, v in values.items()))
                )
        own = [edge for edge in edges if edge["result_id"] == result_id]
        node.children += [_origin(edge) for edge in own if edge["role"] != "result"]
        query = (
            "SELECT table_name, result_id, tdt FROM catalogue.results WHERE list_contains(?, result_id) ORDER BY tdt"
        )
        if foreign := [
            edge["input_id"] for edge in own if edge["role"] == "result" and edge["input_id"] not in results
        ]:
            node.children += [
                Provenance(f"{row['table_name']} {row['result_id']}: of {row['tdt'] or 'the whole mission'}")
                for row in catalogue.rows(query, [foreign])
            ]
        node.children += [tree(source) for source in result["inputs"] if results.get(source, {}).get("step")]
        return node

    notes = ["simulated"] * any(row["simulated"] for row in shown.values())
    notes += ["outdated: run `isodb process`"] * any(row["outdated"] for row in shown.values())
    root = Provenance(f"{tdt} in set {cal_set!r}" + "".join(f" ({note})" for note in notes))
    root.children += [Provenance(f"failed at {row['step']}: {row['cause']}") for row in failures]
    wanted = [name for name in (DERIVED if table is None else [table]) if name in shown]
    root.children += [tree(shown[name]["result_id"]) for name in wanted[-1:]]
    return root


def of_defined(views: Views, name: str, cal_set: str, tdt: str | None = None) -> Provenance:
    """The tree for a defined table: its query, and what that read. An observation's own inputs are spelled out."""
    catalogue, definition = views.catalogue, views.definitions[name]
    tdt = tdt if definition.scope == OBSERVATION else None
    rows = catalogue.rows(
        """FROM (FROM catalogue.defined_results WHERE cal_set = $1 AND table_name = $2) shown
           JOIN (SELECT * EXCLUDE (tdt) FROM catalogue.results) USING (result_id)
           WHERE $3::VARCHAR IS NULL OR coalesce(tdt, $3) = $3 ORDER BY created DESC""",
        [cal_set, name, tdt],
    )
    query = "SELECT cause FROM catalogue.failures WHERE cal_set = ? AND instrument = ?"
    causes = catalogue.values(query, [cal_set, f"table {name}"])
    if not causes and (not rows or (tdt and all(row["tdt"] != tdt for row in rows))):
        raise UsageError(f"set {cal_set!r} has no {name}{f' for {tdt}' if tdt else ''}; run `isodb process`")
    notes = ["simulated"] * any(row["simulated"] for row in rows)
    notes += ["outdated: run `isodb process`"] * any(row["outdated"] for row in rows)
    root = Provenance(f"{name}{f' of {tdt}' if tdt else ''} in set {cal_set!r}" + "".join(f" ({own})" for own in notes))
    root.children += [Provenance(f"failed: {cause}") for cause in causes]
    if rows:
        n_rows = sum(row["n_rows"] for row in rows if tdt in (None, row["tdt"]))
        made = "isodb {software}, {created} UTC".format(**rows[0])
        root.children.append(Provenance(f"{n_rows} rows, with the scope {definition.scope}: {made}"))
    root.children.append(Provenance("query:\n" + (definition.query or "").strip()))
    read = is_among("result_id", {id_ for row in rows for id_ in (*row["inputs"], *row["calibrations"])})
    for source in catalogue.rows(f"""
        SELECT table_name, count(*) AS results, count(DISTINCT tdt) AS n, sum(n_rows) AS n_rows, min(result_id) AS id,
               any_value(step) AS step
        FROM catalogue.results WHERE {read} AND table_name <> {literal(name)} GROUP BY ALL ORDER BY ALL
    """):
        whose = f"of {counted(source['n'])}" if source["results"] > 1 else f"of result {source['id']}"
        root.children.append(node := Provenance(f"read {source['table_name']}: {source['n_rows']} rows {whose}"))
        with suppress(UsageError):  # an input that the set no longer shows has no tree
            if source["step"] == "define":
                node.children = of_defined(views, source["table_name"], cal_set, tdt).children
            elif tdt and source["step"] and source["n"]:
                node.children = why(views, tdt, source["table_name"], cal_set).children
    return root


@dataclass(frozen=True)
class Status:
    """An archive at a glance. `observations` has a row per instrument and AOT, `sets` one per calibration set.

    `unread` has a row for each product code of the observations that no step takes, with what to do about them.
    """

    format: int
    default_set: str
    files: int
    bytes: int
    observations: list[Row]
    sets: list[Row]
    failures: list[Row]
    spectra: list[Row] = field(default_factory=list)
    bands: list[Row] = field(default_factory=list)
    source_lists: list[Row] = field(default_factory=list)
    unread: list[Row] = field(default_factory=list)


# The files of the observations of which no step reads a table or a header.
_UNREAD = """
    FROM catalogue.files WHERE live AND tdt IS NOT NULL AND instrument IS NOT NULL
    QUALIFY $read::VARCHAR[] <> []
        AND NOT bool_or(list_has_any(list_append(table_names, 'headers_' || lower(code)), $read))
            OVER (PARTITION BY tdt, instrument)
"""


def _unread(catalogue: Catalogue, read: list[str]) -> list[Row]:
    rows = catalogue.rows(f"SELECT code, count(*) AS files FROM ({_UNREAD}) GROUP BY ALL ORDER BY ALL", {"read": read})
    return [row | {"advice": advice_for(row["code"])} for row in rows]


def _own_tables(views: Views) -> dict[str, list[Row]]:
    """The fields `spectra`, `bands` and `source_lists`."""
    views.define("spectra spectra_binned bands listed_sources")
    extent = "count(*) AS points, round(min(wavelength), 2) AS from_um, round(max(wavelength), 2) AS to_um"
    queries = {
        "spectra": f"""SELECT target, spectrum, instrument, {extent}
                       FROM spectra JOIN spectra_binned USING (spectrum, target) GROUP BY ALL ORDER BY ALL""",
        "bands": f"SELECT band, {extent}, result_id IS NULL AS built_in FROM bands GROUP BY ALL ORDER BY from_um, band",
        "source_lists": "SELECT catalog, count(*) AS sources FROM listed_sources GROUP BY ALL ORDER BY ALL",
    }
    return {name: views.catalogue.rows(query) for name, query in queries.items()}


def status(views: Views, default_set: str, read_tables: Collection[str] = ()) -> Status:
    """`read_tables` are those that steps take. An observation with none of them does not count as unprocessed."""
    catalogue = views.catalogue
    read = sorted(read_tables)
    views.define("observations")
    observations = catalogue.rows("""
        SELECT instrument, aot, count(*) AS observations, count(*) FILTER (simulated) AS simulated,
               min(revolution) AS first_revolution, max(revolution) AS last_revolution
        FROM observations GROUP BY ALL ORDER BY ALL
    """)
    sets = catalogue.rows(
        f"""
        WITH failed AS (SELECT cal_set, tdt, instrument, true AS failed FROM catalogue.failures),
             shown AS (SELECT cal_set, tdt, instrument, bool_or(outdated) AS outdated
                       FROM catalogue.set_results GROUP BY ALL),
             states AS (FROM shown FULL JOIN failed USING (cal_set, tdt, instrument)),
             taken AS (FROM observations ANTI JOIN ({_UNREAD}) USING (tdt, instrument))
        SELECT cal_set,
               count(tdt) FILTER (failed IS NULL AND NOT outdated) AS processed,
               count(tdt) FILTER (failed IS NULL AND outdated) AS outdated,
               count(tdt) FILTER (failed) AS failed,
               greatest((SELECT count(*) FROM taken) - count(tdt), 0) AS unprocessed
        FROM catalogue.cal_sets LEFT JOIN states USING (cal_set) GROUP BY cal_set, created ORDER BY created, cal_set
    """,
        {"read": read},
    )
    return Status(
        FORMAT,
        default_set,
        catalogue.values("SELECT count(*) FROM catalogue.files")[0],
        catalogue.values("SELECT coalesce(sum(bytes), 0) FROM catalogue.data_files")[0],
        observations,
        sets,
        catalogue.rows(
            "SELECT cal_set, coalesce(tdt, instrument) AS tdt, step, cause FROM catalogue.failures ORDER BY ALL"
        ),
        **_own_tables(views),
        unread=_unread(catalogue, read),
    )


def without_folders(catalogue: Catalogue, text: str, tdt: str | None = None) -> str:
    """Text that may be passed on: the user's paths in it, as in an observation's provenance, are cut to file names."""
    sources = catalogue.values(
        """SELECT source FROM catalogue.files WHERE tdt = ? UNION SELECT source FROM catalogue.cal_versions
           UNION SELECT source FROM catalogue.user_tables""",
        [tdt],
    )
    folders = {source.rpartition("/")[0] for source in sources if source.startswith(("/", "http"))}
    for folder in sorted({*folders, str(catalogue.root)} - {""}, key=len, reverse=True):
        text = text.replace(folder + "/", "")
    return re.sub(r"(?<=')[/~][^']*/", "", text)  # a file that a derived calibration's query read
