"""The observing modes of LWS."""

GRATING_AOTS = ("L01", "L02")
FP_AOTS = ("L03", "L04")
TRACKING = "T"  # attitude type in which the raster counter steps without leaving the target
