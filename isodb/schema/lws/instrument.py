"""LWS's detectors and clock, and the bits of its status words. Tables are those of Gry et al. (2003)."""

DETECTORS = ("SW1", "SW2", "SW3", "SW4", "SW5", "LW1", "LW2", "LW3", "LW4", "LW5")
MODES = ("grating", "FPS", "FPL")
# The detectors within each Fabry-Perot's nominal range, table 6.3.
ETALONS = {"FPS": DETECTORS[:3], "FPL": DETECTORS[3:]}
# The stressed detectors, whose data a warm-up makes useless: section 6.8 and table 5.2.
WARMING = DETECTORS[6:]
ITK_PER_SECOND = 2**14
QUARTER_SECOND = 22  # read-outs
WHEEL_OPEN = 1  # the position of the wheel that lets the source through, table 7.27
REVOLUTION_HOURS = 86186 / 3600  # of revolution 162, from perigee to perigee
FLUX_UNIT = "W cm-2 um-1"
BRIGHTEST = 1e-10  # in that unit: a hundred times Jupiter's flux density in these bands, and far under 1 mJy in Jy

# Detector status word, table 7.23.
GLITCH = 1 << 0
SATURATED = 1 << 1
INVALID = 1 << 2
AFTER_GLITCH = 1 << 3
USED_SHIFT = 5
# Upper edge of the share of read-outs used, for each value of bits 5 to 7.
USED_EDGES = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 1.0)

# Auto-Analysis status word, table 7.33.
INVALID_FLUX = 1 << 8
NO_RESPONSE = 1 << 9
ACTIVE = 1 << 10
POOR_RESPONSE = 1 << 11
FPL_IN_USE = 1 << 15
INVALID_PHOTOCURRENT = 1 << 24
