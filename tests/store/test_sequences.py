"""However an archive came by its files and sets, it shows what a fresh one would, and says when it does not yet.

ISODB_SEQUENCES and ISODB_SEED choose a longer run, as `make test-sequences` does.
"""

import copy
import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from support.small_mission import (
    BASES,
    DEFINITIONS,
    PARAMETERS,
    Mission,
    Wishes,
    everything,
    unequal_to_their_queries,
    write_parameters,
    write_rows,
)

from isodb import Archive, StoreError

NUMBER = st.integers(0, 999)  # chooses among things that only the running test knows


def pick(things, number):
    things = sorted(things, key=repr)
    return things[number % len(things)]


def shown(archive, cal_set):
    rows = archive.sql("FROM catalogue.set_results WHERE cal_set = ?", [cal_set]).rows()
    return {(row["tdt"], row["instrument"], row["table_name"]): row for row in rows}


class User(RuleBasedStateMachine):
    def __init__(self, mission, starts, tally):
        super().__init__()
        self.mission = mission
        self.starts = starts
        self.tally = tally
        self.folder = Path(tempfile.mkdtemp(dir=mission.folder))
        self.archive = None

    @initialize(start=NUMBER)
    def begin(self, start):
        path, deliveries, sets = self.starts[start % len(self.starts)]
        self.archive = Archive(shutil.copytree(path, self.folder / "archive"))
        self.deliveries = set(deliveries)
        self.sets = copy.deepcopy(sets)
        self.has_published = False

    def own_set(self, number):
        """The name and wishes of a set to change, which is made if need be."""
        name = pick(BASES if "a" in self.sets else ["a"], number)
        if name not in self.sets:
            self.sets[name] = Wishes()
            self.mission.give(self.archive, name, self.sets[name])
        return name, self.sets[name]

    def accepted(self, report):
        assert report.failed == []
        self.tally["changes"] += 1

    @rule(number=NUMBER)
    def ingest(self, number):
        name = pick(self.mission.deliveries.keys() - self.deliveries or self.deliveries, number)
        self.accepted(self.archive.ingest(self.mission.deliveries[name]))
        self.deliveries.add(name)

    @rule(which=NUMBER, number=NUMBER, replace=st.booleans())
    def import_a_row(self, which, number, replace):
        name, wishes = self.own_set(which)
        kind, row = pick([(kind, row) for kind, rows in self.mission.rows.items() for row in rows], number)
        self.accepted(self.archive.cal_import(name, write_rows(self.archive, kind, [row]), replace=replace))
        wishes.rows[kind] = {row} | (set() if replace else wishes.rows.get(kind, set()))

    @rule(which=NUMBER, number=NUMBER, is_empty=st.booleans())
    def import_a_table(self, which, number, is_empty):
        name, wishes = self.own_set(which)
        kind = pick(wishes.rows if is_empty and wishes.rows else self.mission.rows, number)
        wishes.rows[kind] = set() if is_empty else set(self.mission.rows[kind])
        self.accepted(self.archive.cal_import(name, write_rows(self.archive, kind, wishes.rows[kind]), replace=True))

    @rule(which=NUMBER, number=NUMBER)
    def derive_an_offset(self, which, number):
        name, wishes = self.own_set(which)
        row = pick(self.mission.rows["lws_offsets"], number)
        self.accepted(self.archive.cal_derive(name, "lws_offsets", f"SELECT '{row[0]}' tdt, {row[-1]} distance"))
        wishes.rows.setdefault("lws_offsets", set()).add(row)

    @rule(which=NUMBER, number=NUMBER)
    def mask(self, which, number):
        name, wishes = self.own_set(which)
        if rows := [row for row in self.mission.rows["masks"] if row[0] in self.deliveries]:
            tdt, detector, *_, reason = row = pick(rows, number)
            self.accepted(self.archive.mask(tdt, reason, detector=detector, cal=name, process=bool(which % 3)))
            wishes.rows.setdefault("masks", set()).add(row)

    @precondition(lambda self: any(wishes.rows.get("masks") for wishes in self.sets.values()))
    @rule(number=NUMBER)
    def unmask(self, number):
        name, row = pick([(name, row) for name, own in self.sets.items() for row in own.rows.get("masks", ())], number)
        listed = self.archive.masks(row[0], cal=name).rows()
        (mask,) = [
            mask for mask in listed if (mask["owner"], mask["reason"], mask["wavelength_end"]) == (name, row[-1], None)
        ]
        self.accepted(self.archive.unmask(mask["id"], cal=name, process=bool(number % 3)))
        self.sets[name].rows["masks"].remove(row)

    @rule(which=NUMBER, number=NUMBER)
    def set_a_parameter(self, which, number):
        name, wishes = self.own_set(which)
        key, value = pick([(key, value) for key, values in PARAMETERS.items() for value in values], number)
        self.accepted(self.archive.cal_import(name, write_parameters(self.archive, {key: value})))
        wishes.parameters[key] = value

    @rule(which=NUMBER, number=NUMBER)
    def import_a_response(self, which, number):
        name, wishes = self.own_set(which)
        wishes.response = pick(self.mission.responses, number)
        self.accepted(self.archive.cal_import(name, self.mission.responses[wishes.response], replace=True))

    @precondition(lambda self: self.sets)
    @rule()
    def drop(self):
        self.archive.cal_drop(max(self.sets), discard_masks=True)
        del self.sets[max(self.sets)]

    @rule(which=NUMBER)
    def process_all(self, which):
        self.process(pick([*self.sets, *self.sets, "published"], which))

    @rule(which=NUMBER, number=NUMBER)
    def process_some(self, which, number):
        conditions = ["instrument = 'LWS'", "instrument <> 'LWS'", *(f"tdt = '{name}'" for name in self.deliveries)]
        self.process(self.own_set(which)[0], pick(conditions, number))

    def no_outdated_row_looks_sound(self, name, results):
        stale = [row for row in results.values() if row["outdated"]]
        flagged = "contains(coalesce(problems, ''), 'outdated')"
        parts = [
            f"SELECT '{table}' AS view, tdt, {flagged} AS flagged FROM {table} WHERE list_contains($ids, result_id)"
            for table in {row["table_name"] for row in stale}
        ]
        parts += [
            f"SELECT '{view}', tdt, {flagged} FROM {view} WHERE list_contains($tdts, tdt)"
            for view in ("iso_spectra", "iso_lines", "iso_photometry", "quality_summary")
        ]
        if stale:
            # The final results of an observation whose first step is outdated follow from that step.
            first = {
                row["tdt"] for row in stale if row["table_name"] in ("lws_aar", "sws_aar", "pht_srd", "cam_frames")
            }
            values = {"ids": [row["result_id"] for row in stale], "tdts": ["", *first]}
            query = f"SELECT view, tdt, flagged, count(*) AS n FROM ({' UNION ALL '.join(parts)}) GROUP BY ALL"
            rows = self.archive.sql(query, values, cal=name).rows()
            assert [row for row in rows if not row["flagged"]] == []
            self.tally["outdated rows"] += sum(row["n"] for row in rows)

    def process(self, name, where=None, is_damaged=False):
        self.has_published |= name == "published"
        before = shown(self.archive, name)
        if not is_damaged:
            self.no_outdated_row_looks_sound(name, before)
        report = self.archive.process(name, where=where)
        after = shown(self.archive, name)
        assert [failure for failure in report.failed if "unexpected" in failure.cause] == []
        replaced = [key for key in before.keys() & after.keys() if before[key]["result_id"] != after[key]["result_id"]]
        assert [key for key in replaced if not before[key]["outdated"]] == []
        self.tally["replaced results"] += len(replaced)
        if not is_damaged:
            flagged = {key[:2] for key, row in before.items() if row["outdated"]}
            assert {key[:2] for key in before.keys() - after.keys() if key[0]} <= flagged
            assert [failure for failure in report.failed if "verify" in failure.cause] == []
        if where is None:
            assert [key for key, row in after.items() if row["outdated"]] == []
        if where is None and not is_damaged:
            assert unequal_to_their_queries(self.archive, name) == set()
            self.tally["defined tables"] += len(DEFINITIONS)

    @rule()
    def gc(self):
        self.archive.gc()

    @rule()
    def compact(self):
        self.archive.compact()

    @rule(group=st.sampled_from(["cal_masks*", "cal_*s-*", "cal_l*", "raw_*", "*"]), number=NUMBER, how=NUMBER)
    def lose_a_file(self, group, number, how):
        """Work goes on without it, or with a bit of it flipped. Then it comes back, or the archive is repaired."""
        tables = self.archive.path / "tables"
        path = pick(list(tables.glob(group)) or list(tables.glob("*")), number)
        original = path.read_bytes()
        path.unlink()
        if how % 2:
            altered = bytearray(original)
            altered[number * 7919 % len(altered)] ^= 1 << how % 8
            path.write_bytes(altered)
        self.work_on(how)
        if how // 2 % 2:
            path.write_bytes(original)
        else:
            self.archive.verify(repair=True)
            self.work_on(how // 4)
            self.supply_again()
        assert self.archive.verify() == []
        self.tally["lost files"] += 1

    def work_on(self, number):
        if self.sets and number % 3:
            self.process(pick(self.sets, number), is_damaged=True)
        elif any(problem.kind != "lost" for problem in self.archive.verify()):
            with pytest.raises(StoreError):
                self.archive.sql(" UNION ALL ".join(f"SELECT count(*) FROM {name}" for name in self.stored_tables()))

    def stored_tables(self):
        return {path.name.rpartition("-")[0] for path in map(Path, self.paths())}

    def paths(self):
        return [row["path"] for row in self.archive.sql("SELECT path FROM catalogue.data_files").rows()]

    def supply_again(self):
        lost = {Path(problem.path) for problem in self.archive.verify()}
        if data := lost & {path for name in self.deliveries for path in self.mission.deliveries[name]}:
            self.accepted(self.archive.ingest(data))
        if calibration := lost & set(self.mission.calibration):
            self.accepted(self.archive.cal_import("sim", calibration))
        for name, wishes in sorted(self.sets.items()) if lost - data - calibration else ():
            self.mission.give(self.archive, name, wishes)

    def teardown(self):
        if self.archive is not None:
            fresh = self.mission.fresh(self.folder / "fresh", self.deliveries, self.sets)
            for name in [*self.sets, *["published"] * self.has_published]:
                self.process(name)
                fresh.process(name)
            assert everything(self.archive) == everything(fresh)
            assert self.archive.verify() == []
            self.tally["sequences"] += 1
        shutil.rmtree(self.folder)


def test_any_sequence_of_changes_ends_as_a_fresh_archive_would(tmp_path):
    mission = Mission(tmp_path)
    most = mission.deliveries.keys() - {"newer", mission.tdts["lws"][0]}
    masked = Wishes({"masks": set(mission.rows["masks"][:2]), "lws_offsets": {mission.rows["lws_offsets"][0]}})
    starts = []
    for number, (deliveries, sets) in enumerate([(most, {"a": masked}), (mission.tdts["lws"], {"a": Wishes()})]):
        archive = mission.fresh(tmp_path / f"start-{number}", deliveries, sets)
        for name, query in DEFINITIONS.items():
            archive.define(name, query)
        assert archive.process("a").failed == []
        starts.append((archive.path, deliveries, sets))
    wanted = int(os.environ.get("ISODB_SEQUENCES", 3))
    tally = Counter()
    options = settings(
        max_examples=wanted,
        stateful_step_count=12,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
    )
    machine = seed(int(os.environ.get("ISODB_SEED", 0)))(lambda: User(mission, starts, tally))
    run_state_machine_as_test(machine, settings=options)
    print(dict(tally))
    assert tally["sequences"] >= wanted
    assert tally["replaced results"] > 0
    assert tally["outdated rows"] > 0
