"""ISOCAM's arrays and modes."""

DETECTORS = ("LW", "SW")
LENSES = ("left", "right")
SIDE = 32
SIGNAL_UNIT = "adu s-1"  # per unit of gain: ADU/G/s
PIXELS = SIDE * SIDE
DEAD_COLUMN = 23  # of the LW array, from 0
MODES = ("OBS", "DARK", "FLAT", "IDLE", "CLEAN", "WAIT")
MJY_PER_SQUARE_ARCSEC = 1e9 * (3.141592653589793 / 648_000) ** 2  # mJy, at 1 MJy/sr
