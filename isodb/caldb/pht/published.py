"""Published calibration of ISOPHOT."""

from isodb.caldb.entries import Entry, rows_of
from isodb.schema.pht.instrument import FILTERS, PHOTOMETERS, PIXELS
from isodb.schema.pht.p32_model import PUBLISHED

_HANDBOOK = "Laureijs et al., ISO Handbook IV, version 2.0.1"
_DATA_MODEL = "The data model of the ISO Data Archive, table wavelengths"

# A, B, K, C1, C2, Rk and Rp. PHT-S has two sensors, of which this is SL's.
_THERMOMETERS = {
    "P1": (6.02, 3.61, 8.77, 0.174, 344.55, 1.12, 499.0),
    "P2": (7.59, 3.13, 14.40, 0.210, 388.13, 1.34, 499.0),
    "P3": (5.11, 3.49, 6.29, 0.182, 288.11, 1.34, None),
    "C100": (5.44, 3.05, 7.34, 0.099, 146.38, 1.34, None),
    "C200": (4.51, 3.12, 4.92, 0.048, -78.32, 0.67, None),
    "S": (6.54, 2.94, 10.66, 0.173, 341.63, 1.12, 499.0),
}
# Wheel position, diameter in arcsec and area in mm2. A rectangle has the diameter of the circle of its area, and the
# three smallest stops their true sizes. The size of position 7 is not stated.
_APERTURES = (
    (1, 52.0, 4.1548),
    (2, 79.0, 9.0792),
    (3, 99.0, 14.522),
    (4, 120.0, 21.24),
    (5, 143.3, 30.25),
    (6, 180.0, 48.40),
    (8, 4.6, 0.0380),
    (9, 8.2, 0.0855),
    (10, 10.8, 0.152),
    (11, 13.8, 0.283),
    (12, 18.0, 0.466),
    (13, 28.5, 1.218),
    (14, 23.0, 0.785),
)
# Position 2 holds a spare C_90, and that of the one in use is not stated. Nor are those of C200's filters.
_C100_WHEEL = {"C_50": 3, "C_60": 4, "C_70": 5, "C_100": 6, "C_105": 7}
# On the array, and on one pixel, in the order of FILTERS.
_PSF = {
    "C100": ((0.799, 0.656), (0.782, 0.667), (0.831, 0.629), (0.759, 0.586), (0.757, 0.558), (0.764, 0.540)),
    "C200": ((0.489, 0.678), (0.552, 0.641), (0.512, 0.620), (0.601, 0.609), (0.667, 0.568)),
}
_P_FILTERS = [(detector, name) for detector in PHOTOMETERS for name in FILTERS[detector]]

ENTRIES = (
    Entry(
        "pht_thermometers",
        f"{_HANDBOOK}, conversion of temperatures",
        rows_of(
            ("detector", "a", "b", "k", "c1", "c2", "series", "shunt"),
            ((detector, *constants) for detector, constants in _THERMOMETERS.items()),
        ),
    ),
    Entry(
        "pht_wheels",
        f"{_HANDBOOK}, section A.1",
        rows_of(("detector", "filter", "wheel"), ((*pair, wheel) for wheel, pair in enumerate(_P_FILTERS, 1))),
    ),
    Entry(
        "pht_wheels",
        _DATA_MODEL,
        {"detector": "C100", "filter": tuple(_C100_WHEEL), "wheel": tuple(_C100_WHEEL.values())},
    ),
    Entry(
        "pht_apertures",
        f"{_HANDBOOK}, section A.1; {_DATA_MODEL}",
        rows_of(
            ("detector", "aperture", "diameter", "area"),
            ((detector, *aperture) for detector in PHOTOMETERS for aperture in _APERTURES),
        ),
    ),
    Entry(
        "pht_psf",
        "Schulz 2000, PSF factors for OLP 10, distributed with PIA",
        rows_of(
            ("detector", "filter", "fraction", "pixel_fraction"),
            (
                (detector, name, *fractions)
                for detector, own in _PSF.items()
                for name, fractions in zip(FILTERS[detector], own, strict=True)
            ),
        ),
    ),
    Entry(
        "pht_line_widths",
        "ISOPHOT Data Users Manual, version 4.1, on PHT-S",
        {"detector": "S", "first_pixel": (1, 65), "fwhm": (0.043, 0.100)},
    ),
    *(
        Entry(
            "p32_transients",
            f"Tuffs & Gabriel 2003, table {number}",
            {"detector": detector, "pixel": tuple(range(1, PIXELS[detector] + 1)), **values, "tau12_sign": 1},
        )
        for number, (detector, values) in enumerate(PUBLISHED.items(), 1)
    ),
)
