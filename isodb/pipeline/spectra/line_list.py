"""A set's line list, with what is known beforehand of each line, and the velocity that the set gives a target."""

import re
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Floats
from isodb.algorithms.constants import SPEED_OF_LIGHT
from isodb.algorithms.spectra.finder import LineList
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.spectra.settings import Velocity
from isodb.schema.values import Row

# The chance that a spectrum with lines shows one. It weighs velocities against each other, and enters no flux.
_LEADING = {  # by wavelength in um
    0.8: (157.74,),
    0.5: (4.052, 12.814, 15.555, 18.713, 33.48, 34.814, 63.184),
    0.3: (2.626, 6.985, 8.991, 9.665, 10.51, 17.035, 25.89, 51.815, 88.356),
    0.15: (6.91, 7.46, 12.279, 14.322, 24.317, 36.013, 57.33, 121.898, 145.525),
}
_OTHERS = 0.03
COMMON = min(_LEADING)
_ROUNDING = 3e-4  # of a wavelength, by which lists differ

# Forbidden lines, recombination lines and H2's quadrupole lines. Cold gas does absorb in [O I] and [C II].
_EMISSION_ONLY = re.compile(r"\[(?!O ?I\]|C ?II\])|H ?I\b|He ?II?\b|H2\b")


class NamedLines(NamedTuple):
    """The list as the finder takes it, and the name of each line."""

    lines: LineList
    species: list[str]


def named_lines(species: list[str], rest: np.ndarray) -> NamedLines:
    """From lines in rising wavelength (um)."""
    chance = np.full(len(rest), _OTHERS)
    for own, wavelengths in _LEADING.items():
        chance[(np.abs(rest[:, None] / wavelengths - 1) < _ROUNDING).any(axis=1)] = own
    absorbs = np.array([not _EMISSION_ONLY.match(name) for name in species], bool)
    return NamedLines(LineList(rest, chance, absorbs), species)


def _of_table(table: pa.Table) -> NamedLines:
    return named_lines(table["species"].to_pylist(), np.array(table["rest_wavelength"].to_numpy(), float))


def line_list(inputs: Inputs) -> NamedLines:
    """The lines of the set."""
    return inputs.calibration_as("lws_line_list", _of_table)


def the_value(rows: Iterable[Row], column: str, kind: str) -> Any:
    """What an observation's rows of a kind agree on; None without any."""
    values = sorted({row[column] for row in rows})
    if len(values) > 1:
        raise InputError(
            f"calibration {kind} gives {column} as both {values[0]} and {values[1]}; import it with --replace"
        )
    return values[0] if values else None


def given_redshifts(inputs: Inputs) -> Floats:
    """That of each target, by `lws_velocities` or else by the step's setting; NaN where neither gives one."""
    velocity = np.full(len(inputs.tdts), inputs.settings(Velocity).velocity or np.nan)
    rows = inputs.calibration("lws_velocities").to_pylist() if inputs.tdt else []
    for tdt, own in groupby(sorted(rows, key=itemgetter("tdt")), itemgetter("tdt")):
        velocity[inputs.tdts.index(tdt)] = the_value(own, "velocity", "lws_velocities")
    return velocity / SPEED_OF_LIGHT
