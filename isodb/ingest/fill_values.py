"""The numbers that tables have in place of a missing one."""

import re

import numpy as np

from isodb.algorithms.arrays import Bools, Floats

_FILL = re.compile(r"-99+(\.9*0*)?|99999+(\.9*0*)?|-32768\.0")


def is_fill(values: Floats) -> Bools:
    """Which values stand for none: -99, -999.9 and their kin, 99999, or the largest that a type holds."""
    suspects = np.unique(values[(values <= -99) | (values >= 99999)])
    # Those that start with 99, so that few are left to be written out.
    suspects = suspects[(np.log10(np.abs(suspects)) % 1 > 0.995) | (suspects == -32768)]
    fills = [value for value in suspects.tolist() if _FILL.fullmatch(f"{value:.7g}" if value % 1 else str(value))]
    is_huge = np.abs(values) >= 1e20
    if is_huge.any():  # luminosities and frequencies are large too, but not so far beyond the rest
        is_huge &= np.abs(values) > 1e15 * np.nanpercentile(np.abs(values), 25)
    return np.isin(values, fills) | is_huge
