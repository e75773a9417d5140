"""Calibration kinds: one typed table each, queryable as `cal_<kind>`."""

from isodb.schema import cam, lws, pht, sws
from isodb.schema.columns import LONG, TDT, TEXT, Column
from isodb.schema.kinds import Kind

_MASKS = Kind(
    "masks",
    "Data that the user rejects",
    (
        TDT,
        Column("detector", TEXT, "Detector; NULL for all", optional=True),
        Column("itk_start", LONG, "First time key; NULL from the start", optional=True),
        Column("itk_end", LONG, "Last time key; NULL to the end", optional=True),
        Column("reason", TEXT, "Why"),
    ),
    ("tdt", "detector", "itk_start", "itk_end", "reason"),
    choices={"detector": (*lws.DETECTORS, *pht.DETECTORS, *cam.DETECTORS, *sws.DETECTORS)},
    rules=("itk_start <= itk_end", "regexp_full_match(tdt, '[0-9]{8}')"),
    optional=True,
    per_observation=True,
)

KINDS = {kind.name: kind for kind in (*lws.KINDS, *sws.KINDS, *pht.KINDS, *cam.KINDS, _MASKS)}

# Stands in for the bias levels of observations whose headers give none.
BIAS_KINDS = {"LWS": "lws_bias"}
