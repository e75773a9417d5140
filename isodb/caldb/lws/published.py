"""Published calibration of LWS: values printed in Gry et al. (2003), The ISO Handbook, vol. III, version 2.1."""

from typing import Any

from isodb.caldb.entries import Entry, rows_of
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns

HANDBOOK = "Gry et al. 2003, ISO Handbook III"


def _detectors(**columns: Any) -> Columns:
    return {"detector": DETECTORS, **columns}


def _grating(*coefficients: float) -> Columns:
    return _detectors(
        angle=(67.80, 58.74, 49.71, 40.73, 31.72, 63.26, 54.29, 45.27, 36.275, 27.32),
        grating_order=(2,) * 5 + (1,) * 5,
        lines=7.9e-3,
        **{f"c{power}": value for power, value in enumerate(coefficients)},
    )


def _scheme(first: int, last: int | None, flash_type: int | None, method: str, closed: bool) -> Entry:
    columns = {"flash_type": flash_type, "method": method, "closed": closed}
    return Entry("lws_flash_scheme", "table 5.3, sections 3.3 and 4.4.1.2", columns, (first, last))


# Wavelength (um), extended source factor and solid angle (1e-6 sr), three times for each detector.
_BEAM = {
    "SW1": ((43.0, 0.8721, 0.1140), (46.222, 0.8704, 0.1146), (50.0, 0.8691, 0.1146)),
    "SW2": ((50.0, 0.8705, 0.1340), (56.2033, 0.8677, 0.1321), (60.0, 0.8563, 0.1308)),
    "SW3": ((60.0, 0.8634, 0.1397), (66.1173, 0.8421, 0.1410), (70.0, 0.8127, 0.1390)),
    "SW4": ((70.0, 0.7845, 0.1253), (75.6989, 0.7334, 0.1223), (80.0, 0.7118, 0.1235)),
    "SW5": ((80.0, 0.6904, 0.1088), (84.7977, 0.6878, 0.1163), (90.0, 0.6803, 0.1199)),
    "LW1": ((90.0, 0.6753, 0.1083), (102.425, 0.6758, 0.1111), (108.0, 0.6757, 0.1100)),
    "LW2": ((108.0, 0.6761, 0.1157), (122.218, 0.6734, 0.1128), (130.0, 0.6557, 0.1071)),
    "LW3": ((130.0, 0.6445, 0.0983), (141.809, 0.6035, 0.0935), (150.0, 0.5623, 0.0868)),
    "LW4": ((150.0, 0.5727, 0.0920), (160.554, 0.5411, 0.0904), (170.0, 0.4855, 0.0848)),
    "LW5": ((170.0, 0.5002, 0.0868), (177.971, 0.4596, 0.0833), (195.0, 0.3749, 0.0737)),
}
_ELEMENTS = (0.29,) * 5 + (0.6,) * 5  # um
STANDARD_LINES = (
    *(("[O III]", 51.815, name) for name in ("SW1", "SW2")),
    *(("[N III]", 57.330, name) for name in ("SW2", "SW3")),
    *(("[O I]", 63.184, name) for name in ("SW2", "SW3")),
    *(("[O III]", 88.356, name) for name in ("SW5", "LW1")),
    ("[N II]", 121.898, "LW2"),  # the table prints 121.889, which is 21 km/s off
    *(("[O I]", 145.525, name) for name in ("LW3", "LW4")),
    *(("[C II]", 157.741, name) for name in ("LW3", "LW4")),
)
_WARM_UP = """
    65401108 65601407 66401804 66500305 66500306 66801524 66801525 67100301 67301203 67301222
    67301223 67501340 67501357 68500805 68501504 68701144 68900805 68900806 70301315 70302001
    70302002 70302104 70302105 70302225 70601702 70601904 71301708 72002004 73700762 73701360 73701459
    74601203 74802710 74802912 74803403 74901722 74901723 75002331 75002332 75002333 75400423
    75601535 79000702 80401605 81301224 81301225 81301226 81301227 81301228 81301301 81601413
"""


_ENTRIES = (
    # Both discard times are equal, so where a ramp counts as long does not matter.
    Entry("lcdt", "sections 4.3.2 and 7.3.1.1", _detectors(discard=55.0, discard_long=55.0, long_ramp=44)),
    Entry(
        "lcgw",
        "tables 5.13 and 5.14, section 5.10.1",
        _grating(69.624422, -5.16459527e-3, 5.02618935e-7, -8.20047303e-11),
        (1, 345),
    ),
    Entry(
        "lcgw",
        "tables 5.13 and 5.14, section 5.10.1",
        _grating(69.554848, -5.13190430e-3, 5.02794834e-7, -8.18631699e-11),
        (346, 875),
    ),
    Entry("lcgb", "table 4.1", _detectors(bandwidth=_ELEMENTS)),
    Entry(
        "lcfw",
        "table 5.18",
        {
            "etalon": ("FPS", "FPL"),
            "c0": (2713.2569, 5010.6224),
            "c1": (0.023870650, 0.031654363),
            "c2": (4.1581366e-7, 7.3574580e-8),
            "c3": (-2.4636391e-11, 5.1097999e-11),
        },
    ),
    Entry(
        "lcdk",
        "table 5.4",
        _detectors(
            dark=(4.96e-16, 2.08e-16, 2.2e-16, 1.18e-16, 1.56e-16, 2.5e-16, 7.3e-18, 5.31e-17, 1.76e-16, 1.21e-16),
            dark_err=(
                5.447e-17,
                4.255e-17,
                2.085e-17,
                3.404e-17,
                2.383e-17,
                2.936e-17,
                2.723e-17,
                3.915e-17,
                4.213e-17,
                2.511e-17,
            ),
        ),
    ),
    _scheme(0, 99, 1, "olp8", closed=False),
    _scheme(100, 236, 1, "olp8", closed=True),
    _scheme(237, 380, 2, "olp8", closed=True),
    _scheme(381, 441, None, "olp8", closed=True),  # LWS was not in regular use, and no type is given
    _scheme(442, 875, 3, "olp10", closed=True),
    Entry("lws_bias", "tables 2.3 and 2.4, section 3.3", _detectors(level=(3, 3, 3, 3, 3, 3, 2, 3, 3, 2)), (49, 190)),
    Entry("lws_bias", "section 3.3", _detectors(level=(4, 4, 3, 3, 3, 3, 2, 3, 3, 2)), (191, 875)),
    Entry(
        "lws_beam",
        "table 5.10",
        rows_of(
            ("detector", "wavelength", "extended_factor", "solid_angle"),
            ((name, at, factor, angle * 1e-6) for name, rows in _BEAM.items() for at, factor, angle in rows),
        ),
    ),
    Entry("lws_standard_lines", "table 5.12", rows_of(("species", "wavelength", "detector"), STANDARD_LINES)),
    Entry(
        "lws_resolving_power",
        "table 5.22",
        {
            "etalon": ("FPS",) * 3 + ("FPL",) * 7,
            "wavelength": (47.0, 56.17, 66.09, 75.68, 84.8, 102.42, 122.19, 141.78, 160.59, 178.0),
            "resolving_power": (8600, 8450, 8200, 7800, 9200, 9700, 9600, 9250, 8900, 8500),
        },
    ),
    Entry(
        "lws_rest",
        "tables 2.2 and 4.1",
        _detectors(
            wavelength=tuple(rows[1][0] for rows in _BEAM.values()),
            dark=(4.35e-16, 1.89e-16, 1.91e-16, 8.6e-17, 1.21e-16, 2.22e-16, 3e-18, 2.9e-17, 1.74e-16, 1.28e-16),
        ),
    ),
    Entry(
        "lws_ranges",
        "tables 2.3 and 4.1",
        _detectors(
            nominal_start=(43.0, 49.5, 57.0, 67.0, 76.0, 84.0, 103.0, 123.0, 142.0, 161.0),
            nominal_end=(50.5, 64.0, 70.0, 82.0, 93.0, 110.0, 128.0, 152.0, 171.0, 197.0),
            resolution=_ELEMENTS,
        ),
    ),
    Entry(
        "lws_memory",
        "table 6.2",
        _detectors(
            alpha=(0.6679, 0.5161, 0.7788, 0.7707, 0.7, 0.5224, 0.5382, 0.4251, 0.4412, 0.5346),
            beta=(0.82, 0.8971, 0.9233, 0.9033, 0.9367, 0.94, 0.774, 0.74, 0.7942, 0.9491),
        ),
    ),
    Entry(
        "lws_leak",
        "table 6.1",
        {
            "detector": ("SW1", "SW2", "SW3", "LW1", "LW2"),
            "peak": (51.6, 53.6, 52.2, 105.08, 109.39),
            "fwhm": (2.4, 1.86, 4.0, 4.3, 3.91),
        },
    ),
    Entry("lws_warm_up", "section 6.8 and table 5.2", {"tdt": tuple(_WARM_UP.split())}),
)

ENTRIES = tuple(entry._replace(citation=f"{HANDBOOK}, {entry.citation}") for entry in _ENTRIES)
