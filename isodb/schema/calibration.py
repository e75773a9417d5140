"""Calibration kinds: one typed table each, queryable as `cal_<kind>`."""

from dataclasses import replace

from isodb.schema import cam, lws, pht, sws
from isodb.schema.columns import DOUBLE, LONG, TDT, TEXT, Column
from isodb.schema.kinds import Kind

DETECTORS = {"LWS": lws.DETECTORS, "PHT": pht.DETECTORS, "CAM": cam.DETECTORS, "SWS": sws.DETECTORS}

_SCOPE = (
    TDT,
    Column("detector", TEXT, "Detector; NULL for all", optional=True),
    Column("itk_start", LONG, "First time key; NULL from the start", optional=True),
    Column("itk_end", LONG, "Last time key; NULL to the end", optional=True),
)
_REASON = Column("reason", TEXT, "Why")
_MASKS = Kind(
    "masks",
    "Data that the user rejects",
    (*_SCOPE, _REASON),
    ("tdt", "detector", "itk_start", "itk_end", "reason"),
    choices={"detector": tuple(name for names in DETECTORS.values() for name in names)},
    rules=("itk_start <= itk_end", "regexp_full_match(tdt, '[0-9]{8}')"),
    optional=True,
    per_observation=True,
)
# Flight files repeat a detector's time keys, so only the wavelength tells their points apart.
_SWS_MASKS = replace(
    _MASKS,
    name="sws_masks",
    title="SWS points that the user rejects, by wavelength",
    columns=(
        *_SCOPE,
        Column("wavelength_start", DOUBLE, "Shortest wavelength", "um"),
        Column("wavelength_end", DOUBLE, "Longest wavelength", "um"),
        _REASON,
    ),
    key=(*_MASKS.key, "wavelength_start", "wavelength_end"),
    choices={"detector": sws.DETECTORS},
    rules=(*_MASKS.rules, "wavelength_start <= wavelength_end"),
)

KINDS = {kind.name: kind for kind in (*lws.KINDS, *sws.KINDS, *pht.KINDS, *cam.KINDS, _MASKS, _SWS_MASKS)}

# The kinds that are masks, and the instruments whose steps heed each.
MASKED_INSTRUMENTS = {"masks": ("LWS", "SWS", "PHT"), "cam_rejects": ("CAM",), "sws_masks": ("SWS",)}

# Stands in for the bias levels of observations whose headers give none.
BIAS_KINDS = {"LWS": "lws_bias"}
