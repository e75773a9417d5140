"""A made-up ISOCAM, and its calibration files. The LW darks have the levels of Starck et al. (1999), table 1."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema.values import Numbers
from isodb.simulate.fits import write_product

LINE, COLUMN = np.indices((32, 32), float)
TIME_UNIT = 0.14  # s
PFOVS = (1.5, 3.0, 6.0, 12.0)

# Mean and rms of the even lines, then of the odd ones, in ADU/G/s. Those of SW are made up.
DARKS = {
    "LW": {
        0.28: (-46.7, 10.9, -28.4, 6.0),
        2.1: (-10.3, 1.53, -7.08, 0.815),
        5.04: (-4.87, 0.695, -3.63, 0.355),
        10.08: (-2.57, 0.363, -2.04, 0.188),
        20.16: (-1.25, 0.192, -1.04, 0.105),
    },
    "SW": {2.1: (3.0, 0.5, 3.0, 0.5), 6.02: (1.5, 0.2, 1.5, 0.2), 20.16: (0.8, 0.1, 0.8, 0.1)},
}
# Table 2: mean, rms and even minus odd lines of what the library dark leaves, and the rms that is no pattern.
RESIDUALS = {
    2.1: (-0.597, 0.279, -0.455, 0.126),
    5.04: (-0.302, 0.133, -0.207, 0.068),
    10.08: (-0.174, 0.0686, -0.105, 0.036),
}

# Wavelength in um, and ADU/G/s per mJy. Only LW2's sensitivity is the real one.
FILTERS = {
    "LW2": (6.7, 2.3303),
    "LW3": (14.3, 2.0),
    "LW7": (9.6, 1.3),
    "LW10": (12.0, 4.2),
    "SW1": (3.6, 0.4),
    "SW3": (4.5, 0.3),
}
CVF = {"CVF1": (5.0, 9.5), "CVF2": (9.0, 17.0), "SWCVF": (2.3, 5.1)}
POLARISERS = {0.0: (0.45, 0.98), 120.0: (0.44, 0.97), 240.0: (0.46, 0.99)}  # transmission and efficiency
ORIENTATION = {"LW": (180.0, False), "SW": (90.0, True)}  # position angle of +y minus the roll; mirrored
ECHO = 0.02  # of an SW line, two lines up; half of it two lines down
_FLAT_WAVELENGTHS = {"LW": (6.7, 14.3), "SW": (3.6,)}


def cvf_sensitivity(wavelength: Numbers) -> Any:
    """ADU/G/s for 1 mJy in a pixel, at these wavelengths in um."""
    return 0.5 - 0.015 * wavelength


def _pattern(*seed: float) -> np.ndarray:
    return np.random.default_rng([round(100 * value) for value in seed]).standard_normal((32, 32))


def dark(detector: str, seconds: float) -> np.ndarray:
    """An array's dark image (32, 32) in ADU/G/s, for an integration time in s."""
    even_mean, even_rms, odd_mean, odd_rms = DARKS[detector][seconds]
    pattern = _pattern(1, detector == "SW")
    return np.where(LINE % 2 == 0, even_mean + even_rms * pattern, odd_mean + odd_rms * pattern).round(3)


def residual_dark(seconds: float, lines: bool, rng: np.random.Generator) -> np.ndarray:
    """With the mean, rms and odd-even difference of table 2. The rest is white, but for offsets of whole `lines`."""
    mean, rms, difference, white = RESIDUALS[seconds]
    odd_even = np.where(LINE % 2 == 0, 1.0, -1.0)

    def plain(values: np.ndarray) -> np.ndarray:
        values = values - values.mean() - odd_even * (values * odd_even).mean()
        return values / values.std()

    rest = rms**2 - difference**2 / 4
    offsets = np.sqrt(rest - white**2) * plain(rng.standard_normal((32, 1)) + 0 * COLUMN) if lines else 0
    return (
        mean
        + odd_even * difference / 2
        + offsets
        + (white if lines else np.sqrt(rest)) * plain(rng.standard_normal((32, 32)))
    )


def centred(flat: np.ndarray) -> np.ndarray:
    """A flat (32, 32) over its mean in the central 12 by 12 pixels."""
    return flat / flat[10:22, 10:22].mean()


def _coefficients(pfov: float, lens: str) -> dict[str, float]:
    """About the array's middle. With the 6 arcsec lens, the lower corners move by more than a pixel."""
    strength = {1.5: 0.0, 3.0: 0.5}.get(pfov, 1.0)
    left = lens == "left" and pfov > 1.5
    terms = {"a3": 2e-4 + 3e-4 * left, "a4": -2.4e-3, "a6": 5e-5, "a8": 4e-5, "b3": -1.1e-3, "b5": -1.6e-3, "b7": 4e-5}
    zero = {f"{name}{n}": 0.0 for name in "ab" for n in range(10)}
    return zero | {name: strength * value for name, value in terms.items()} | {"a0": 1.2 * left, "a1": 1.0, "b2": 1.0}


def on_sky(x: Numbers, y: Numbers, pfov: float, lens: str) -> tuple[Any, Any]:
    """Where positions on the array look; both in pixels from its middle."""
    c = _coefficients(pfov, lens)
    return (
        c["a0"] + x * (1 + c["a3"] * x + c["a4"] * y + c["a6"] * x * x + c["a8"] * y * y),
        y + c["b5"] * y * y + x * x * (c["b3"] + c["b7"] * y),
    )


@cache
def pixel_areas(pfov: float, lens: str) -> np.ndarray:
    """In units of pfov squared, from the Jacobian."""
    x = COLUMN - 15.5
    y = LINE - 15.5
    h = 1e-3
    centre, right, up = (np.array(on_sky(x + dx, y + dy, pfov, lens)) for dx, dy in ((0, 0), (h, 0), (0, h)))
    return np.linalg.det(np.stack([right - centre, up - centre]).transpose(2, 3, 0, 1)) / h**2


def optical_flat(pfov: float) -> np.ndarray:
    """The lens's flat (32, 32): its vignetting, and the sky that each pixel sees."""
    vignetting = 1 - 0.15 * (np.hypot(COLUMN - 15.5, LINE - 15.5) / 22) ** 3
    return centred(vignetting * pixel_areas(pfov, "right"))


@cache
def detector_flat(detector: str, wavelength: float) -> np.ndarray:
    """An array's own flat (32, 32), at the tabulated wavelength nearest to this one in um."""
    nearest = min(_FLAT_WAVELENGTHS[detector], key=lambda known: abs(known - wavelength))
    return centred(1 + 0.06 * _pattern(2, detector == "SW") + 0.02 * _pattern(3, nearest))


def fouks_constants(beta: float, scale: float, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Beta and lambda of each of the 1,024 pixels, which are the same in all observations."""
    first, second = (_pattern(seed).reshape(-1).clip(-3, 3) for seed in (4, 5))
    return beta * (1 + spread * first), scale * np.exp(3 * spread * second)


def _write_darks(folder: Path, detector: str) -> None:
    times = list(DARKS[detector])
    planes = np.array([[dark(detector, seconds), np.full((32, 32), 0.2 / seconds**0.6)] for seconds in times])
    columns = {
        "TINT": np.array([round(seconds / TIME_UNIT) for seconds in times], "i2"),
        "BSCALE": np.full(len(times), 1e-3),
        "BZERO": np.full(len(times), -5.0),
        "BLANK": np.full(len(times), -32768, "i4"),
        "BUNIT": np.array([b"ADU/G/s"] * len(times)),
        "IMAGE": np.rint((planes + 5) * 1e3).astype("i4").reshape(len(times), -1),
    }
    write_product(folder, f"CCG{detector}DARK", {"INSTRUME": "CAM"}, columns)


def write_calibration(folder: Path, gaussian_sigma: float | None) -> None:
    """The darks as the archive has them, and the kinds without a published layout as plain tables.

    A Gaussian beam, whose sigma is in arcsec per um, is not the telescope's, and so needs a table too.
    """

    def pixels(flat: np.ndarray, **keys: Any) -> pa.Table:
        columns = {"x": COLUMN.ravel().astype(int), "y": LINE.ravel().astype(int), "flat": flat.ravel()}
        return pa.table({name: [value] * flat.size for name, value in keys.items()} | columns)

    for detector in DARKS:
        _write_darks(folder, detector)
    sensitivities: list[Any] = [(name, None, value) for name, (_, value) in FILTERS.items()]
    sensitivities += [(name, end, cvf_sensitivity(end)) for name, ends in CVF.items() for end in ends]
    echoes = [(line + step, line, ECHO / share) for line in range(32) for step, share in ((2, 1), (-2, 2))]
    rows: dict[str, list[dict[str, Any]]] = {
        "cam_sensitivity": [{"filter": a, "wavelength": b, "sensitivity": c} for a, b, c in sensitivities],
        "cam_crosstalk": [{"line": a, "true_line": b, "coefficient": c} for a, b, c in echoes if 0 <= a < 32],
        "cam_polarisers": [{"polariser": a, "transmission": b, "efficiency": c} for a, (b, c) in POLARISERS.items()],
        "cam_orientation": [{"detector": "SW", "row_angle": ORIENTATION["SW"][0], "mirrored": ORIENTATION["SW"][1]}],
        "cam_distortion": [
            {"detector": detector, "pfov": pfov, "lens": lens, "centre": 0.0, **_coefficients(pfov, lens or "right")}
            for detector, lens in (("LW", "left"), ("LW", "right"), ("SW", None))
            for pfov in PFOVS[1:]
        ],
    }
    if gaussian_sigma:
        rows["cam_psf"] = [
            {"wavelength": 10.0, "radius": 10 * gaussian_sigma * sigmas, "enclosed": -np.expm1(-(sigmas**2) / 2)}
            for sigmas in np.arange(1, 26) / 5
        ]
    tables = {kind: pa.Table.from_pylist(values) for kind, values in rows.items()}
    tables["cam_detector_flat"] = pa.concat_tables(
        pixels(detector_flat(detector, wavelength), detector=detector, wavelength=wavelength)
        for detector, wavelengths in _FLAT_WAVELENGTHS.items()
        for wavelength in wavelengths
    )
    tables["cam_optical_flat"] = pa.concat_tables(
        pixels(optical_flat(pfov), detector=detector, pfov=pfov, wavelength=wavelengths[0])
        for detector, wavelengths in _FLAT_WAVELENGTHS.items()
        for pfov in PFOVS
    )
    for kind, table in tables.items():
        pq.write_table(table.replace_schema_metadata({"ORIGIN": "SIMULATED"}), folder / f"{kind}.parquet")
