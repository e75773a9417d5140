"""One simulated LWS observation: its raw files, and the truth behind them."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.schema.values import Columns
from isodb.simulate.fits import write_product
from isodb.simulate.lws import fabry_perot as fp
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.products import write_products
from isodb.simulate.lws.setup import Setup
from isodb.simulate.lws.timeline import FORMAT_TICKS, GRATING, REST, TICKS, Timeline, joined
from isodb.simulate.orbit import Clock, observation_header

_LIGHT = 299_792.458  # km/s
_L02_LINES = {2584: (2, 63.184), 1579: (4, 88.356), 2374: (8, 157.741)}  # grating position: detector, and um at rest


def _l02_centre(position: int, setup: Setup) -> int:
    """The grating position of a line that lies at `position` when the source is at rest."""
    detector, _ = _L02_LINES[position]
    seen = lws.wavelength(np.arange(4096), setup.revolution)[:, detector]
    return int(np.abs(seen - seen[position] * (1 + setup.source.recession / _LIGHT)).argmin())


def _commanded(setup: Setup) -> dict[str, float]:
    """The keywords that say where an observer aimed who knew the source's velocity (table 7.15)."""
    if setup.aot == "L02" and not setup.photometry:
        aims = [rest * (1 + setup.source.recession / _LIGHT) for _, rest in _L02_LINES.values()]
    else:
        aims = [rest * (1 + setup.options.line_velocity / _LIGHT) for rest in fp.L04_LINES if setup.aot == "L04"]
    return {f"LEIWAV{number:02d}": aim for number, aim in enumerate(aims, 1)}


def _run(setup: Setup, rng: np.random.Generator) -> Timeline:
    settings = fp.settings(setup) if setup.aot in fp.AOTS else []
    if settings:
        ranges = []
    elif setup.photometry:
        ranges = [np.full(24, REST)]
    elif setup.aot == "L02":
        centres = [_l02_centre(position, setup) for position in _L02_LINES]
        ranges = [np.arange(centre - 100, centre + 101, setup.step) for centre in centres]
    else:
        ranges = [np.arange(900, 3421, setup.step)]
    timeline = Timeline(setup, rng)
    _, flux, sensitivity = timeline.signal([REST])
    open_signal = (
        flux * sensitivity if setup.revolution < 100 and ranges else 0.0
    )  # early flashes left the source in the beam
    timeline.idle()
    timeline.flash(open_signal)
    timeline.idle()
    points, lines = setup.raster
    for line, point in product(range(1, lines + 1), range(1, points + 1)):
        brightness = np.exp(-0.5 * ((point - (points + 1) / 2) ** 2 + (line - (lines + 1) / 2) ** 2))
        timeline.group += 1
        for (place, commanded), number in product(enumerate(ranges, 1), range(setup.scans)):
            timeline.line = place * (setup.aot == "L02")
            timeline.scan(number, commanded, (point + number * setup.options.tracking, line), brightness)
        for place, setting in enumerate(settings, 1):
            timeline.group = timeline.group + 1
            timeline.line = place * (setup.aot == "L04")
            timeline.mini_scans(setting, (point, line), brightness)
        timeline.pause()
    timeline.flash(open_signal, 1 + setup.options.bad_flash)
    timeline.idle()
    return timeline


def _status_history(periods: Any, clock: Clock, osn: int) -> Columns:
    start, end, kind, scan, direction, status, *_ = periods.T
    is_fp = kind > GRATING
    zero = np.zeros(len(start), int)
    utc = [np.stack([clock.utc(itk), itk % TICKS * 10**7 // TICKS], axis=1) for itk in (start, end)]
    prefix = {
        "UKST": clock.utk(start),
        "UKEN": clock.utk(end),
        "IKST": start,
        "IKEN": end,
        "UTST": utc[0],
        "UTEN": utc[1],
    }
    words = {
        **{f"SMP{number}": zero for number in range(1, 8)},
        "LTYP": kind,
        "SPA1": zero,
        "GRSN": scan * ~is_fp,
        "GRSD": direction * ~is_fp,
        "STAT": status,
        "FPSN": scan * is_fp,
        "FPSD": direction * is_fp,
    }
    return {
        **{"CSGP" + name: values.astype("i4") for name, values in prefix.items()},
        "CSGPOSN": np.full(len(start), osn, "u1"),
        "CSGPFILL": np.zeros((len(start), 15), "u1"),
        **{"LSTA" + name: values.astype("i2") for name, values in words.items()},
        "LSTAXTRA": zero.astype("i4"),
    }


def _housekeeping(periods: Any, start: int, end: int) -> Columns:
    itk = np.arange(start, end, FORMAT_TICKS)
    period = periods[np.searchsorted(periods[:, 0], itk + FORMAT_TICKS // 8) - 1]
    frame = np.zeros((len(itk), 128), "i2")
    frame[:, 22] = period[:, 7]
    frame[:, 28] = period[:, 3]
    frame[:, 84] = period[:, 6]
    frame[:, 85] = 1
    return {
        "GEPRTKEY": itk.astype("i4"),
        "GEPRQUAL": np.zeros(len(itk), "i4"),
        "LWHKFR01": np.zeros_like(frame),
        "LWHKFR17": frame,
    }


def simulate_observation(folder: Path, setup: Setup, rng: np.random.Generator) -> pa.Table:
    """Write the raw files. Returns the truth for every science ramp whose start was not lost."""
    timeline = _run(setup, rng)
    clock = Clock(setup.revolution, TICKS)
    periods = np.array(timeline.periods)
    start = timeline.first_format * FORMAT_TICKS
    end = int(periods[-1, 1])
    gap_start = rng.uniform(start, end, setup.gaps)
    gap_end = gap_start + rng.uniform(0.1, 5, setup.gaps) * TICKS

    def received(columns: Columns, key: str) -> Columns:
        lost = ((columns[key][:, None] >= gap_start) & (columns[key][:, None] < gap_end)).any(axis=1)
        return {name: values[~lost] for name, values in columns.items()}

    tables = {code: received(joined(parts), "GPSCTKEY") for code, parts in timeline.records.items()}
    tables["LSTA"] = _status_history(periods, clock, int(setup.tdt[6:]))
    tables["LWHK"] = received(_housekeeping(periods, start, end), "GEPRTKEY")
    source = setup.source
    is_raster = setup.raster != (1, 1)
    header = observation_header(
        clock, start, end, setup.aot, source.name, source.ra, source.dec, is_raster, setup.velocity
    )
    header |= {"ATTTYPE": "T"} if setup.options.tracking else {}
    for code, columns in tables.items():
        is_spd = code in ("LSPD", "LIPD")
        own = folder.with_name("spd") if is_spd else folder
        own.mkdir(exist_ok=True)
        write_product(own, code + setup.tdt, header | (_commanded(setup) if is_spd else {}), columns)
    if setup.options.products:
        header |= _commanded(setup)
        write_products(folder.with_name("products"), setup, header, timeline.finished(), timeline.flashes, rng)
    truth = pa.table(received(joined(timeline.truth), "itk"))
    return truth.add_column(0, "tdt", pa.repeat(setup.tdt, len(truth))).replace_schema_metadata({"ORIGIN": "SIMULATED"})
