"""LWS observations drawn at random, each processed from its raw files, from its LSPD and from its LSAN.

The ranges stand in `_drawn`. The results are both IRAS bands of an L01, each line that was put in and scanned, each
line that was detected but not put in, and one point of each detector's spectrum.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from isodb import Archive
from isodb.simulate.catalog import quoted_flux
from isodb.simulate.lws import instrument
from isodb.simulate.lws.detector import READOUT_SECONDS, Effects
from isodb.simulate.lws.observation import simulate_observation
from isodb.simulate.lws.setup import Options, Setup, Trends
from isodb.simulate.orbit import slots
from isodb.simulate.sky import LINES, Source
from support.surveys import Result, judged

LEVELS = {"raw files": "raw", "LSPD": "spd", "LSAN": "products"}
MODES = {"L01": 0.45, "L02": 0.25, "L03": 0.1, "L04": 0.2}
# The lines that each mode is aimed at.
AIMED = {"L01": LINES, "L02": (63.184, 88.356, 157.741), "L03": (63.184, 157.741)}
AIMED["L04"] = (51.815, *AIMED["L02"])
HARMLESS_SAG = 0.005


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _source(rng, tdt, aot):
    is_grating = aot < "L03"
    jansky = _between(rng, 3, 30_000) if is_grating else _between(rng, 1000, 100_000)
    widths = np.array(Source.equivalent_widths) * _between(rng, 0.1, 2) * rng.uniform(0.5, 1.5, len(LINES))
    velocities = (rng.normal(0, 60), rng.uniform(200, 3000), rng.uniform(3000, 12_000))
    return Source(
        f"SIM {tdt}",
        jansky=jansky * (rng.random() > 0.08),
        temperature=rng.uniform(30, 100),
        equivalent_widths=tuple(widths * (rng.random() > 0.2) * (1 if is_grating else 0.2)),
        recession=rng.choice(velocities, p=(0.6, 0.3, 0.1)) * is_grating,
    )


def _troubles(rng, is_grating):
    """Each trouble has its own chance, so that some observations have several, and about half have none."""
    offset = rng.uniform(5, 35)
    chances = [
        # A source off the axis also shows fringes (section 6.2), and so does an extended one.
        (0.1, {"offset": offset, "fringes": offset / 40 * rng.uniform(0.05, 0.15)}),
        (0.08, {"fringes": rng.uniform(0.02, 0.15), "mismatch": rng.uniform(0, 0.15)}),
        (0.08 * is_grating, {"transients": True}),
        (0.08, {"lag": rng.uniform(0.05, 0.3), "lag_seconds": _between(rng, 0.5, 10)}),
        (0.04 * is_grating, {"leak": _between(rng, 1e-18, 3e-17)}),
    ]
    return {name: value for chance, own in chances if rng.random() < chance for name, value in own.items()}


def _drawn(rng, tdt, phase):
    aot = str(rng.choice(list(MODES), p=list(MODES.values())))
    if rng.random() < 0.04:  # early in the mission, the flashes were open
        tdt = f"0{rng.integers(30, 100)}{tdt[3:]}"
    options = Options(
        **_troubles(rng, aot < "L03"),
        wander=rng.uniform(0, 0.01),
        dark=rng.normal(1, 0.1),
        idle=int(rng.integers(4, 20)) * (rng.random() < 0.3),
        tracking=aot == "L01" and rng.random() < 0.08,
        line_velocity=rng.uniform(-100, 300),
        line_width=rng.uniform(5, 60),
        start=str(rng.choice(["short", "long"])),
        products=True,
        spd=True,
    )
    effects = Effects(
        glitch_rate=rng.uniform(0.03, 0.2),
        shot_factor=rng.uniform(1.5, 3.5),
        bias=rng.uniform(0.08, 0.16),
        gain_steps=int(rng.choice([-4, -2, 0, 1, 2], p=[0.05, 0.05, 0.84, 0.03, 0.03])),
    )
    return Setup(
        tdt,
        aot,
        phase,
        _source(rng, tdt, aot),
        scans=int(rng.choice([1, 2, 3, 4, 6], p=[0.05, 0.15, 0.25, 0.3, 0.25])),
        step=int(rng.choice([40, 20, 10, 5], p=[0.1, 0.2, 0.6, 0.1] if aot == "L01" else [0, 0.1, 0.6, 0.3])),
        readouts=int(rng.choice([22, 44], p=[0.2, 0.8])),
        gaps=int(rng.integers(1, 12)) * (rng.random() < 0.1),
        velocity=round(rng.uniform(-28, 28), 2),
        effects=effects,
        trends=Trends(response_per_hour=rng.uniform(0, 0.06)),
        options=options,
    )


def _harder(setup, rng):
    """With memory always, and with more kinds of trouble."""
    is_grating = setup.aot < "L03"
    has_gradient_memory = is_grating and rng.random() < 0.3  # that of eq. 6.3
    options = {
        "lag": 0.0,
        "transients": has_gradient_memory,
        "memory_seconds": 0.0 if has_gradient_memory else _between(rng, 1, 40),
        "bad_flash": rng.choice([-1, 1], p=[0.25, 0.75]) * rng.uniform(0.05, 0.25) * (rng.random() < 0.08),
        "reach": rng.uniform(90, 150) if rng.random() < 0.3 else 230.0,
        "mismatch": rng.uniform(0.02, 0.15) if rng.random() < 0.08 else setup.options.mismatch,
    }
    widths = list(setup.source.equivalent_widths)
    if is_grating and rng.random() < 0.15:
        widths[LINES.index(63.184)] = -rng.uniform(0.01, 0.1)
    ladder = _between(rng, 0.1, 3) * (is_grating and rng.random() < 0.2)
    source = replace(setup.source, equivalent_widths=tuple(widths), ladder=ladder)
    return replace(setup, source=source, options=replace(setup.options, **options))


def effects(setup):
    """The names of what was drawn for an observation of the harder survey, besides its memory."""
    options = setup.options
    signs = {
        "absorption": min(setup.source.equivalent_widths) < 0,
        "a CO ladder": setup.source.ladder,
        "short L04 scans": setup.aot == "L04" and options.reach < 230,
        "a bad flash": options.bad_flash,
        "mismatch without fringes": options.mismatch and not options.fringes,
        "fringes, on the axis": options.fringes and not options.offset,
        "a source off the axis": options.offset,
        "L03": setup.aot == "L03",
    }
    return [name for name, value in signs.items() if value]


def _what_is_wrong(setup, truth):
    """The troubles of an observation, in words."""
    options = setup.options
    long_wave = truth.filter("nominal", pl.col("detector").is_in(["LW1", "LW2", "LW3", "LW4"]))
    volts = (long_wave["photocurrent"].max() or 0) * setup.readouts * READOUT_SECONDS / instrument.CAPACITANCE.mean()
    sag = volts / setup.effects.bias / 2
    signs = {name: getattr(options, name) for name in ("offset", "fringes", "mismatch", "transients", "lag", "leak")}
    signs |= {
        "flash": options.bad_flash,
        "gaps": setup.gaps,
        "gain": max(setup.effects.gain_steps, 0),
        "open": setup.revolution < 100,
        "sag": sag * (sag > HARMLESS_SAG),
        "profile": setup.aot == "L03",
    }
    return " ".join(f"{name}={value:.2g}" for name, value in signs.items() if value)


def _bands(setup, rows):
    for band in (60, 100) if setup.aot == "L01" else ():
        true = quoted_flux(setup.source, band)
        own = rows.filter(filter=f"IRAS{band}").select("flux_jy", "error", "problems").rows()
        for value, error, problems in own or [(None, None, None)]:
            yield value, error, true, problems, f"IRAS{band}"


def _lines(setup, rows):
    put_in = dict(setup.source.lines())
    due = set(put_in) & set(AIMED[setup.aot])
    for line in rows.iter_rows(named=True):
        rest = min([*LINES, *put_in], key=lambda own: abs(own - line["rest_wavelength"]))
        # A line of the ladder may be listed as one with water's.
        is_put_in = abs(rest - line["rest_wavelength"]) < (0.02 if rest in LINES else 0.05) and rest in put_in
        if is_put_in or line["detected"]:
            due -= {rest} if is_put_in else set()
            note = f"{line['species']} {line['rest_wavelength']:.2f}"
            yield line["flux"], line["error"], put_in[rest] if is_put_in else 0.0, line["problems"], note
    yield from ((None, None, put_in[rest], None, f"line {rest}") for rest in sorted(due))


def _points(rows, truth, rng):
    for own in rows.sort("detector", "wavelength").partition_by("detector", maintain_order=True):
        point = own.row(int(rng.integers(len(own))), named=True)
        known = truth.filter(detector=point["detector"]).sort("wavelength")
        true = float(np.interp(point["wavelength"], known["wavelength"], known["flux"]))
        yield point["flux"], point["error"], true, point["problems"], f"{point['detector']} {point['wavelength']:.2f}"


_QUERIES = (
    "SELECT *, sqrt(flux_err_jy ^ 2 + extrapolation_err_jy ^ 2) AS error FROM iso_photometry",
    "SELECT *, sqrt(flux_err ^ 2 + coalesce(flux_sys_err, 0) ^ 2) AS error FROM iso_lines",
    "SELECT *, sqrt(flux_err ^ 2 + coalesce(flux_sys_err, 0) ^ 2) AS error FROM lws_spectra",
    "FROM quality_summary",
)


def simulate(folder, count, seed, harder=False):
    """Writes the files of all three levels, the calibration and the truth. Returns what was drawn."""
    rng = np.random.default_rng([seed, 18])
    setups = {setup.tdt: setup for setup in (_drawn(rng, *slot) for slot in slots(count, None, seed, rng))}
    setups = {tdt: _harder(setup, rng) if harder else setup for tdt, setup in setups.items()}
    for name in ("raw", "cal", "truth"):
        (folder / name).mkdir(parents=True)
    instrument.write_calibration(folder / "cal")
    for tdt, setup in setups.items():
        truth = simulate_observation(folder / "raw", setup, np.random.default_rng([seed, int(tdt)]))
        pl.from_arrow(truth).write_parquet(folder / "truth" / tdt)
    return list(setups.values())


def process(folder, level, base="published"):
    """An archive of one level's files. LSAN needs no calibration."""
    archive = Archive(folder / f"archive-{LEVELS[level]}")
    archive.ingest(folder / LEVELS[level], workers=1)
    if level != "LSAN":
        archive.cal_import("sim", folder / "cal", base=base)
    archive.process(base if level == "LSAN" else "sim", workers=1)
    return archive


def results(folder, setups, level, archive, cal=None):
    """What the user gets of each observation, beside the truth."""
    tables = [archive.sql(query, cal=cal).polars() for query in _QUERIES]
    for setup in setups:
        bands, lines, points, summary = (table.filter(tdt=setup.tdt) for table in tables)
        truth = pl.read_parquet(folder / "truth" / setup.tdt)
        wrong = _what_is_wrong(setup, truth)
        note = f"{setup.source.jansky:.0f} Jy, {setup.scans} scans, step {setup.step}, {wrong}"
        rng = np.random.default_rng(int(setup.tdt))
        found = [*_bands(setup, bands), *_lines(setup, lines), *_points(points, truth, rng)]
        for value, error, true, problems, what in found or [(None, None, 0.0, None, "no spectrum")]:
            # A word against a sound observation as a whole is a false alarm too.
            problems = problems or (None if wrong else summary["problems"][0])
            mode = f"LWS {setup.aot} from {level}"
            yield Result(mode, setup.tdt, value, error, true, problems, not wrong, f"{what}; {note}")


def run(folder, count, seed):
    setups = simulate(folder, count, seed)
    return [found for level in LEVELS for found in results(folder, setups, level, process(folder, level))]


def by_level(results):
    """LWS's results once more, with all modes of a level together."""
    own = (found for found in results if found.mode.startswith("LWS"))
    return [found._replace(mode=f"LWS, all modes, from {found.mode.partition(' from ')[2]}") for found in own]


def run_harder(folder, count, seed):
    """Under `recommended`. A row for each result and each name in `of`: its kind, and what was drawn for it."""
    setups = simulate(folder, count, seed, harder=True)
    found = []
    for level in LEVELS:
        cal = "recommended" if level == "LSAN" else "sim"
        found += results(folder, setups, level, process(folder, level, "recommended"), cal)
    drawn = {setup.tdt: effects(setup) for setup in setups}

    def names(result):
        is_point = result.note[:2] in ("SW", "LW")
        kind = "Bands" if result.note.startswith("IRAS") else "Continuum points" if is_point else "Lines"
        level = result.mode.partition(" from ")[2]
        return [kind, *(f"With {name}".replace("With L03", f"L03 from {level}") for name in drawn[result.tdt])]

    rows = judged(found).with_columns(of=pl.Series(list(map(names, found))))
    is_close = ((pl.col("value") - pl.col("true")).abs() <= 0.03 * pl.col("true").abs()) | (pl.col("pull").abs() <= 3)
    # A source on the axis that shows fringes is extended, and that problem is right for it.
    is_extended = pl.col("of").list.contains("With fringes, on the axis")
    is_clear = ~pl.col("is_flagged") | (is_extended & (pl.col("problems") == "extended_or_off_axis"))
    return rows.with_columns(is_usable=(is_clear & is_close).fill_null(False)).explode("of")
