"""The built-in set: values printed in Gry et al. (2003), The ISO Handbook, vol. III, version 2.1."""

from typing import Any, NamedTuple

from isodb.schema.lws import DETECTORS

NAME = "published"
HANDBOOK = "Gry et al. 2003, ISO Handbook III"


class Entry(NamedTuple):
    kind: str
    citation: str
    columns: dict[str, Any]  # a single value holds for every row
    revolutions: tuple[int | None, int | None] = (None, None)


def _detectors(**columns: Any) -> dict[str, Any]:
    return {"detector": DETECTORS, **columns}


def _grating(*coefficients: float) -> dict[str, Any]:
    return _detectors(
        angle=(67.80, 58.74, 49.71, 40.73, 31.72, 63.26, 54.29, 45.27, 36.275, 27.32),
        grating_order=(2,) * 5 + (1,) * 5,
        lines=7.9e-3,
        **{f"c{power}": value for power, value in enumerate(coefficients)},
    )


def _scheme(first: int, last: int | None, flash_type: int | None, method: str, closed: bool) -> Entry:
    columns = {"flash_type": flash_type, "method": method, "closed": closed}
    return Entry("lws_flash_scheme", "table 5.3, sections 3.3 and 4.4.1.2", columns, (first, last))


ENTRIES = (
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
    Entry("lcgb", "table 4.1", _detectors(bandwidth=(0.29,) * 5 + (0.6,) * 5)),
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
                *(5.447e-17, 4.255e-17, 2.085e-17, 3.404e-17, 2.383e-17),
                *(2.936e-17, 2.723e-17, 3.915e-17, 4.213e-17, 2.511e-17),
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
)
