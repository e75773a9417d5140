"""The column `problems` of many rows at once, held as one bit for each problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Ints
from isodb.schema.problems import Problem, listed, named

BIT = {problem: 1 << number for number, problem in enumerate(Problem)}


def of_signs(signs: Mapping[Problem, Any]) -> Ints:
    """From a flag for each row, or one for all, by problem."""
    return np.asarray(sum(np.asarray(sign, bool) * np.int64(BIT[problem]) for problem, sign in signs.items()))


def of_texts(problems: pl.Series) -> Ints:
    """From a column `problems`."""
    known = {text: sum(map(BIT.__getitem__, named(text))) for text in problems.unique().drop_nulls()}
    return problems.replace_strict(known, default=0, return_dtype=pl.Int64).to_numpy()


def without(bits: Ints, *problems: Problem) -> Ints:
    """With these taken out."""
    return bits & ~sum(map(BIT.__getitem__, problems))


def as_texts(bits: Ints, sound: str | None = None) -> pa.Array:
    """The column `problems`, which is `sound` where there are none."""
    kinds, places = np.unique(bits, return_inverse=True)
    texts = [listed(problem for problem, bit in BIT.items() if kind & bit) or sound for kind in kinds.tolist()]
    return pa.array(texts, pa.string()).take(places)
