"""The observing modes of LWS."""

GRATING_AOTS = ("L01", "L02")
FP_AOTS = ("L03", "L04")
STANDARD_AOTS = GRATING_AOTS + FP_AOTS
TRACKING = "T"  # attitude type in which the raster counter steps without leaving the target
