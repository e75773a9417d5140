"""The finished products that a pipeline would make of a simulated LWS observation (section 7.2.7)."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns
from isodb.simulate.fits import write_product
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.setup import Setup
from isodb.simulate.lws.spd import Fitted
from isodb.simulate.orbit import REVOLUTION_SECONDS, Clock

_N = len(DETECTORS)
_ALL_USED = 0b11100000
_GLITCHED = 0b100000101
_INVALID_FLUX = 1 << 8
_ACTIVE = 1 << 10
_OUT_OF_RANGE = 1 << 11
_FPL = 1 << 15
_UNSEEN = 0.002  # share of ramps with a glitch that the pipeline missed
_DARK_ERROR, _RESPONSE_ERROR = 6e-18, 0.003
_FIXED_DARK_ERROR = 0.1  # relative


class Scan(NamedTuple):
    """One pass of the grating or an etalon. Arrays are by ramp and detector."""

    truth: Columns  # as in truth.parquet
    seen: Any  # the flux with what distorts it, in W cm-2 um-1
    number: int
    direction: int
    raster: tuple[int, int]
    group: int
    line: int  # of an L02 or L04, from 1; else 0
    grating: int  # where it rested under an etalon; else 0
    etalon: str = ""
    active: int | None = None  # the detector that an L04's line was aimed at
    fitted: Fitted | None = None  # without these, the pipeline is faultless
    sensitivity: Any = None  # photocurrent per flux, at the reference response
    dark_error: Any = 0.0  # as a flux


def calibrated(scan: Scan, backgrounds: list[Fitted], times: Any, responses: Any) -> Scan:
    """With the flux that its fitted photocurrents give. The flashes' responses, at `times`, are taken as known."""
    assert scan.fitted is not None
    dark, dark_error = lws.DARK, _FIXED_DARK_ERROR * lws.DARK
    if backgrounds and not scan.etalon:
        ramps = np.ma.concatenate([np.ma.array(own.current, mask=~own.is_valid) for own in backgrounds])
        dark, dark_error = ramps.mean(axis=0).data, (ramps.std(axis=0) / np.sqrt(ramps.count(axis=0))).data
    response = np.transpose([np.interp(scan.truth["itk"][::_N], times, own) for own in responses.T])
    gain = response * scan.sensitivity
    return scan._replace(seen=(scan.fitted.current - dark) / gain, dark_error=dark_error / gain)


def _records(scan: Scan, clock: Clock, rng: np.random.Generator) -> Columns:
    truth, n = scan.truth, len(scan.truth["flux"])
    if scan.fitted:
        flux = scan.seen.ravel()
        status = (scan.fitted.status + _INVALID_FLUX * ~scan.fitted.is_valid).ravel()
    else:
        missed = rng.exponential(30, n) * (rng.random(n) < _UNSEEN)
        flux = scan.seen.ravel() + truth["noise"] * (rng.normal(size=n) + missed)
        status = np.where(truth["glitch"], _GLITCHED, _ALL_USED)
    systematic = np.hypot(flux * _RESPONSE_ERROR, np.ravel(scan.dark_error))
    detector = np.tile(np.arange(_N), n // _N)
    status += _OUT_OF_RANGE * ~truth["nominal"]
    status += _FPL * (scan.etalon == "FPL") + _ACTIVE * (detector == scan.active)
    values = {
        "LSANUTK": (clock.utk(truth["itk"]), "i4"),
        "LSANRPID": (np.tile(scan.raster, (n, 1)), "u1"),
        "LSANFILL": (np.zeros(n), "i2"),
        "LSANLINE": (np.full(n, scan.line), "i4"),
        "LSANDET": (detector, "i4"),
        "LSANSDIR": (np.full(n, scan.direction), "i4"),
        "LSANSCNT": (np.full(n, scan.number), "i4"),
        "LSANWAV": (truth["wavelength"], "f4"),
        "LSANWAVU": (np.full(n, 0.001), "f4"),
        # The pipeline leaves a number where it has flagged the ramp.
        "LSANFLX": (np.clip(flux * np.where(status & _INVALID_FLUX, 3, 1), -1e30, 1e30), "f4"),
        "LSANFLXU": (np.clip(systematic, 0, 1e30), "f4"),
        "LSANSTAT": (status, "i4"),
        "LSANITK": (truth["itk"], "i4"),
    }
    return {name: np.asarray(own).astype(kind) for name, (own, kind) in values.items()}


def _table(code: str, **columns: Any) -> Columns:
    """Whole numbers in four bytes, raster positions in one, and all else in single precision."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    kinds = {name: "u1" if name == "RPID" else "i4" if own.dtype.kind == "i" else "f4" for name, own in arrays.items()}
    return {code + name: own.astype(kinds[name]) for name, own in arrays.items()}


def _spans(scans: list[list[Scan]]) -> Columns:
    start, end = (np.array([own[place].truth["itk"][place] for own in scans]) for place in (0, -1))
    return {"ITKS": start, "ITKE": end, "ITKR": (start + end) // 2, "RPID": [own[0].raster for own in scans]}


def _summaries(setup: Setup, scans: list[Scan], flashes: Any, rng: np.random.Generator) -> dict[str, Columns]:
    """LIAC, LGIF and LSCA. `flashes` has the first and last time key of each."""
    middle = flashes.mean(axis=1)
    shape = (len(flashes), _N)
    response = setup.trends.response(middle / 2**14 / REVOLUTION_SECONDS) + rng.normal(0, _RESPONSE_ERROR, shape)
    response[-1] *= 1 + setup.options.bad_flash
    dark = setup.trends.dark(setup.revolution) * setup.options.dark + rng.normal(0, _DARK_ERROR, shape)
    is_fp = bool(scans[0].etalon)
    liac = _table(
        "LIAC",
        IKS=flashes[:, 0],
        IKE=flashes[:, 1],
        TYPE=np.full(len(flashes), lws.flash_type(setup.revolution)),
        WHAP=np.full(len(flashes), 2 if is_fp or setup.revolution >= 100 else 1),
        RES=response,
        RESU=np.full(shape, _RESPONSE_ERROR),
        BK=dark,
        BKU=np.full(shape, _DARK_ERROR),
        NR=np.full(shape, 100),
        NB=np.full(shape, 16),
    )
    groups = [[scan for scan in scans if scan.group == group] for group in dict.fromkeys(scan.group for scan in scans)]
    spans, shape = _spans(groups), (len(groups), _N)
    lgif = _table(
        "LGIF",
        **spans,
        ABS=np.transpose([np.interp(spans["ITKR"], middle, own) for own in response.T]),
        ABSU=np.full(shape, _RESPONSE_ERROR),
        REL1=np.zeros(shape),
        REL2=np.zeros(shape),
        NSCG=[len(own) for own in groups],
        LINE=[own[0].line for own in groups],
        GPOS=[own[0].grating for own in groups],
    )
    shape = (len(scans), _N)
    lsca = _table(
        "LSCA",
        **_spans([[scan] for scan in scans]),
        FLX=[scan.truth["photocurrent"].reshape(-1, _N).mean(axis=0) for scan in scans],
        NRMT=[len(scan.seen) for scan in scans],
        NRMF=[(~scan.truth["glitch"]).reshape(-1, _N).sum(axis=0) for scan in scans],
        SCNT=[scan.number for scan in scans],
        SDIR=[scan.direction for scan in scans],
        BK=np.broadcast_to(lws.DARK if is_fp else dark.mean(axis=0), shape),
        BKU=np.full(shape, _DARK_ERROR),
    )
    return {"LIAC": liac, "LGIF": lgif, "LSCA": lsca}


def write_products(
    folder: Path, setup: Setup, header: Columns, scans: list[Scan], flashes: Any, rng: np.random.Generator
) -> None:
    """LSAN and the three summaries. Without fitted photocurrents, their noise is drawn anew."""
    folder.mkdir(exist_ok=True)
    parts = [_records(scan, Clock(setup.revolution, 2**14), rng) for scan in scans]
    lsan = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for code, columns in {"LSAN": lsan, **_summaries(setup, scans, np.array(flashes), rng)}.items():
        write_product(folder, code + setup.tdt, header, columns)
