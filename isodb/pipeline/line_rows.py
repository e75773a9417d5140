"""Listed lines as rows of a table of lines, for the spectra of any instrument."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms import measured_lines
from isodb.algorithms.arrays import Floats
from isodb.algorithms.lines import Line
from isodb.algorithms.lws.grating import SPEED_OF_LIGHT
from isodb.algorithms.measured_lines import Part, Search
from isodb.errors import InputError
from isodb.pipeline.line_settings import Limits, MeasuredWidths, Velocity
from isodb.pipeline.step import Inputs
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Row


class LineList(NamedTuple):
    """In rising wavelength."""

    species: np.ndarray
    rest: Floats  # um
    expected: Floats  # um, at the target's velocity

    def within(self, start: float, end: float) -> "LineList":
        """The lines that are expected between two wavelengths, in um."""
        kept = (self.expected > start) & (self.expected < end)
        return LineList(*(values[kept] for values in self))

    def name(self, members: slice) -> str:
        """Of lines that are fitted as one."""
        return " + ".join(dict.fromkeys(self.species[members].tolist()))


def the_value(rows: Iterable[Row], column: str, kind: str) -> Any:
    """What an observation's rows of a kind agree on; None without any."""
    values = sorted({row[column] for row in rows})
    if len(values) > 1:
        raise InputError(
            f"calibration {kind} gives {column} as both {values[0]} and {values[1]}; import it with --replace"
        )
    return values[0] if values else None


def given_velocity(inputs: Inputs) -> float | None:
    """That of the target in km/s, by `lws_velocities` or else by the step's setting; None if neither gives one."""
    named = inputs.calibration("lws_velocities").to_pylist() if inputs.tdt else []
    own = the_value(named, "velocity", "lws_velocities")
    return inputs.settings(Velocity).velocity or None if own is None else float(own)


def _at_rest(table: pa.Table) -> LineList:
    rest = np.array(table["rest_wavelength"].to_numpy(), float)
    return LineList(np.array(table["species"].to_pylist()), rest, rest)


def line_list(inputs: Inputs) -> LineList:
    """The set's lines, at the velocity that it gives the target."""
    lines = inputs.calibration_as("lws_line_list", _at_rest)
    return lines._replace(expected=lines.rest * (1 + (given_velocity(inputs) or 0) / SPEED_OF_LIGHT))


def line_row(inputs: Inputs, lines: LineList, members: slice, line: Line, neighbours: Iterable[str]) -> Row:
    """The columns that all tables of lines have, for a fit in um and W cm-2 um-1."""
    rest = fmean(lines.rest[members].tolist())
    position, position_error = (line.centre, line.centre_err) if line.detected else (np.nan, np.nan)
    limit = max(line.flux, 0) + inputs.settings(Limits).limit_sigmas * line.flux_err
    return {
        "species": lines.name(members),
        "rest_wavelength": rest,
        "wavelength": position,
        "wavelength_err": position_error,
        "velocity": SPEED_OF_LIGHT * (position / rest - 1),
        "velocity_err": SPEED_OF_LIGHT * position_error / rest,
        "flux": line.flux,
        "flux_err": line.flux_err,
        "detected": bool(line.detected),
        "upper_limit": np.nan if line.detected else limit,
        "fwhm": line.width,
        "fwhm_err": line.width_err,
        "continuum": line.continuum,
        "continuum_slope": line.slope,
        "blend": ", ".join(neighbours) or None,
        "chi_square": line.chi_square,
        "n_points": line.n_points,
        "problems": listed([Problem.BLEND] if members.stop - members.start > 1 else []),
    }


def at_measured_widths(inputs: Inputs, parts: Sequence[Part]) -> Iterator[tuple[int, Row]]:
    """Each line's row, with the place of its part among `parts`, which are in um and W cm-2 um-1."""
    settings = inputs.settings(MeasuredWidths)
    lines = line_list(inputs)
    reach = settings.velocity_range / SPEED_OF_LIGHT
    search = Search(lines.expected, reach, settings.detection_sigmas, settings.resolving_power)
    for found in measured_lines.fit_lines(parts, search):
        row = line_row(inputs, lines, found.members, found.line, lines.species[found.neighbours])
        signs = {
            Problem.BLEND: row["problems"] is not None,
            Problem.BROAD: found.is_broad,
            Problem.UNDERSAMPLED: found.is_undersampled,
        }
        yield found.part, row | {"problems": listed(seen(signs))}
