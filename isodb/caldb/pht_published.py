"""Published calibration of ISOPHOT."""

from isodb.caldb.entries import Entry, rows_of
from isodb.schema.p32_model import PUBLISHED
from isodb.schema.pht_instrument import FILTERS, PHOTOMETERS, PIXELS

_HANDBOOK = "Laureijs et al., ISO Handbook IV, version 2.0.1"

# A, B, K, C1, C2, Rk and Rp. PHT-S has two sensors, of which this is SL's.
_THERMOMETERS = {
    "P1": (6.02, 3.61, 8.77, 0.174, 344.55, 1.12, 499.0),
    "P2": (7.59, 3.13, 14.40, 0.210, 388.13, 1.34, 499.0),
    "P3": (5.11, 3.49, 6.29, 0.182, 288.11, 1.34, None),
    "C100": (5.44, 3.05, 7.34, 0.099, 146.38, 1.34, None),
    "C200": (4.51, 3.12, 4.92, 0.048, -78.32, 0.67, None),
    "S": (6.54, 2.94, 10.66, 0.173, 341.63, 1.12, 499.0),
}
_APERTURES = ((1, 52.0, 4.1548), (2, 79.0, 9.0792), (3, 99.0, 14.522))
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
        "pht_apertures",
        f"{_HANDBOOK}, section A.1",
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
