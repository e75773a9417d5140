"""SWS's detectors, and the bits of its status words (Leech et al. 2003, ISO Handbook V)."""

DETECTORS = tuple(f"SWS-{number}" for number in range(1, 53))  # as masks name them
FIRST_FP_DETECTOR = 49

# SWAAFLAG
OUT_OF_LIMITS = 1 << 3
NO_DATA = 1 << 4
ORDER_SHIFT, SEVERAL_ORDERS = 5, 7
# SWAASTAT
APERTURE = 0b11
INTERNAL_SOURCES = 0xFF << 4
PHOTOMETRIC_CHECK = 1 << 23
DARK = 1 << 24
