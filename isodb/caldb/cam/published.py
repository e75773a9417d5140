"""Published calibration of ISOCAM."""

from isodb.caldb.entries import Entry, rows_of
from isodb.schema.cam.instrument import DEAD_COLUMN, SIDE

_PAPER = "Starck et al. 1999, A&AS 134, 135"

# Reference wavelength and band, in um.
_FILTERS = (
    ("SW1", 3.6, 3.05, 4.10),
    ("SW2", 3.3, 3.2, 3.4),
    ("SW3", 4.5, 4.0, 5.0),
    ("SW4", 2.8, 2.50, 3.05),
    ("SW5", 4.0, 3.0, 5.5),
    ("SW6", 3.7, 3.45, 4.00),
    ("SW7", 3.0, 2.9, 3.2),
    ("SW8", 4.05, 4.00, 4.15),
    ("SW9", 3.9, 3.76, 4.00),
    ("SW10", 4.6, 4.53, 4.88),
    ("SW11", 4.26, 4.16, 4.37),
    ("LW1", 4.5, 4.0, 5.0),
    ("LW2", 6.7, 5.0, 8.5),
    ("LW3", 14.3, 12.0, 18.0),
    ("LW4", 6.0, 5.5, 6.5),
    ("LW5", 6.8, 6.5, 7.0),
    ("LW6", 7.7, 7.0, 8.5),
    ("LW7", 9.6, 8.5, 10.7),
    ("LW8", None, 10.7, 12.0),
    ("LW9", None, 14.0, 16.0),
    ("LW10", 12.0, 8.0, 15.0),
)

ENTRIES = (
    Entry("cam_transient", f"{_PAPER}, section 6.3", {"instant": 0.6, "alpha": 1200.0}),
    Entry("cam_dead_pixels", f"{_PAPER}, section 1", {"detector": "LW", "x": DEAD_COLUMN, "y": tuple(range(SIDE))}),
    Entry(
        "cam_filters",
        "ISO Handbook II, the table of filters; LW8 and LW9 from A&A 339, 134; LW10 from the CIA User's Manual 5.0",
        rows_of(("filter", "wavelength", "wavelength_start", "wavelength_end"), _FILTERS),
    ),
    Entry(
        "cam_sensitivity",
        "CIA User's Manual 5.0: 1 ADU/G/s is 0.429129 mJy in LW2",
        {"filter": "LW2", "wavelength": None, "sensitivity": 1 / 0.429129},
    ),
    Entry(
        "cam_orientation",
        "Measured on the archive's CVF cube 76100601, which holds its images both as read and as projected",
        {"detector": "LW", "row_angle": 180.0, "mirrored": False},
    ),
)
