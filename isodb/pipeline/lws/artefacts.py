"""The false line of SW2 at 57.16 um, which goes with a strong [N III] line (section 6.11)."""

import numpy as np
import pyarrow.compute as pc

from isodb.algorithms.arrays import Bools
from isodb.pipeline.spectra.lines import Found
from isodb.schema.problems import Problem

DETECTOR = "SW2"
_SPECIES = "artefact"
_WAVELENGTH = 57.16  # um
_TOLERANCE = 0.04  # um: a quarter of its distance from [N III]


def named(found: Found, may_be_sw2: Bools | bool) -> Found:
    """With that name for the unlisted lines there. Whether it moves with the source is not known, so both count."""
    places = np.array([found.place, found.columns["rest_wavelength"]])
    is_there = (np.abs(places - _WAVELENGTH) <= _TOLERANCE).any(axis=0)
    is_unlisted = found.signs[Problem.UNIDENTIFIED]
    is_artefact = is_unlisted & is_there & may_be_sw2 & (found.columns["flux"] > 0)
    return found._replace(
        columns=found.columns | {"species": pc.if_else(is_artefact, _SPECIES, found.columns["species"])},
        signs=found.signs | {Problem.UNIDENTIFIED: is_unlisted & ~is_artefact, Problem.ARTEFACT: is_artefact},
    )
