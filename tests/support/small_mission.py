"""A tiny mission of all instruments, the changes that a user can make to it, and archives that hold them."""

import json
import shutil
from dataclasses import dataclass, field

import numpy as np

from isodb import Archive
from isodb.schema import DERIVED
from isodb.schema.calibration import KINDS
from isodb.simulate import simulate
from support.helpers import contents, editing, scaled_response

BASES = {"a": "sim", "b": "a"}
PARAMETERS = {
    "lws_spd.shot_noise": ("true", "false"),
    "sws_average.clip_sigmas": ("4.0", "2.5"),
    "pht_scp.weighted": ("true", "false"),
    "cam_frames.deglitch": ("true", "false"),
}


# Each has its columns named, and no sum of floats, whose last bit would depend on their order.
DEFINITIONS = {
    "peaks": """-- scope: observation
        SELECT tdt, instrument, max(flux_jy) AS peak, count(*) AS n FROM iso_spectra GROUP BY ALL""",
    "ranks": "SELECT tdt, peak, rank() OVER (ORDER BY peak) AS place FROM peaks",
    "records": """-- scope: observation
        SELECT tdt, aot, n, highest FROM observations
        LEFT JOIN (SELECT tdt, count(*) AS n, max(lgerdsw1) AS highest FROM raw_lger GROUP BY ALL) USING (tdt)""",
    "masked": "SELECT tdt, count(*) AS n FROM cal_masks GROUP BY ALL",
}


@dataclass
class Wishes:
    """What the user has put into one set."""

    rows: dict = field(default_factory=dict)  # a set of rows for each kind that names observations
    parameters: dict = field(default_factory=dict)
    response: float | None = None  # the factor of its own LCGR


class Mission:
    def __init__(self, folder):
        self.folder = folder
        coarse = {"revolution": 600, "scans": 2, "settings": {"step": 100}}
        self.tdts = {
            "lws": simulate(folder / "lws", "L01", 3, 1, **coarse),
            "sws": simulate(folder / "sws", "S02", seed=2),
            "pht": simulate(folder / "pht", "P03", 2, 3, revolution=600, settings={"seconds": 4}),
            "cam": simulate(folder / "cam", "C01", seed=4, revolution=450, settings={"frames": 4}),
        }
        self.calibration = sorted(folder.glob("*/cal/*"))
        self.deliveries = {
            tdt: sorted((folder / name / "raw").glob(f"*{tdt}*")) for name, tdts in self.tdts.items() for tdt in tdts
        }
        self._add_newer_and_parallel()
        self.responses = {by: scaled_response(folder / "lws", folder / f"lcgr-{by}.fits", by) for by in (0.5, 2.0)}
        self.rows = self._rows()
        self.bare = Archive(folder / "bare")
        assert self.bare.cal_import("sim", self.calibration).failed == []

    def _add_newer_and_parallel(self):
        newer = self.folder / "newer.fits"
        with editing(self.folder / "lws" / "raw" / f"lger{self.tdts['lws'][2]}.fits", newer) as hdus:
            hdus[0].header["FILEVERS"] = "9999"
            hdus[1].data["LGERDSW1"] += np.arange(len(hdus[1].data), dtype=np.int16) % 44 // 8
        self.deliveries["newer"] = [newer]
        simulate(self.folder / "parallel", "PARALLEL", seed=5, revolution=600)
        raw = self.folder / "parallel" / "raw"
        self.deliveries["parallel"] = sorted(raw.glob("lpsp*"))  # it reads the flashes of others
        prime = min(raw.glob("lger*")).name.removeprefix("lger")
        self.deliveries["prime"] = sorted(raw.glob(f"*{prime}"))

    def _rows(self):
        """Rows that a user might give, for each kind that names observations."""
        first, second, third = self.tdts["lws"]
        source, background = self.tdts["pht"]
        (camera,) = self.tdts["cam"]
        (sws,) = self.tdts["sws"]
        star = json.loads((self.folder / "cam" / "truth.json").read_text())["observations"][camera]["stars"][0]
        masked = ((first, "SW1"), (second, "LW2"), (third, None), (source, "P3"), (sws, None))
        rows = {
            "masks": [(tdt, detector, None, None, "bad") for tdt, detector in masked],
            "lws_velocities": [(second, 300), (sws, -100)],
            "lws_off_positions": [(second, third, None, None), (first, second, None, None)],
            "lws_offsets": [(second, None, None, 20), (third, None, None, 10)],
            "lws_raster": [(first, 1, 1, 10.0, 20.0)],
            "pht_links": [(source, role, None, background, None, None) for role in ("background", "responsivity")],
            "sws_masks": [(sws, None, None, None, 2.0, 20.0, "bad")],
            "cam_stars": [(camera, star["ra"], star["dec"])],
            "cam_rejects": [(camera, 1, 1, None, None, "glitch"), (camera, None, None, 3, 4, "hot")],
        }
        assert rows.keys() == {name for name, kind in KINDS.items() if kind.per_observation}
        return rows

    def fresh(self, folder, deliveries, sets):
        """An archive that is given everything at once."""
        archive = Archive(shutil.copytree(self.bare.path, folder))
        assert archive.ingest([path for name in sorted(deliveries) for path in self.deliveries[name]]).failed == []
        for name, wishes in sorted(sets.items()):
            self.give(archive, name, wishes)
        return archive

    def give(self, archive, name, wishes):
        """Make a set, or make it whole again."""
        files = [write_rows(archive, kind, rows) for kind, rows in wishes.rows.items() if rows]
        files += [write_parameters(archive, {"lws_spd.shot_noise": "true"} | wishes.parameters)]
        files += [self.responses[wishes.response]] if wishes.response else []
        assert archive.cal_import(name, files, base=BASES[name], replace=True).failed == []


def write_rows(archive, kind, rows):
    lines = [KINDS[kind].table.names, *sorted(rows, key=repr)]
    path = archive.path.with_name(f"{kind}.csv")
    path.write_text("".join(",".join("" if cell is None else str(cell) for cell in line) + "\n" for line in lines))
    return path


def write_parameters(archive, parameters):
    path = archive.path.with_name("parameters.toml")
    path.write_text("".join(f"{name} = {value}\n" for name, value in parameters.items()))
    return path


def unequal_to_their_queries(archive, cal_set):
    """The defined tables whose rows are not those that their query gives now."""
    parts = [
        f"""SELECT '{name}' AS name FROM (
            WITH own AS (SELECT * EXCLUDE (cal_set, simulated, result_id, problems) FROM {name}),
            asked AS ({query}\n) (FROM own EXCEPT ALL FROM asked) UNION ALL (FROM asked EXCEPT ALL FROM own))"""
        for name, query in DEFINITIONS.items()
    ]
    return {row["name"] for row in archive.sql(" UNION ".join(parts), cal=cal_set).rows()}


def everything(archive):
    """What users see of the observations, their results and their failures."""
    shown = {row["table_name"] for row in archive.sql("SELECT DISTINCT table_name FROM catalogue.set_results").rows()}
    views = ["observations", "raw_lger", *(name for name in DERIVED if name in shown)]
    failures = archive.sql(
        "SELECT cal_set, tdt, instrument, step, cause FROM failures GROUP BY ALL ORDER BY ALL"
    ).rows()
    return contents(archive, views), failures
