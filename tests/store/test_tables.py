import numpy as np
import pyarrow as pa
import pytest

from isodb.schema.columns import INT, REAL, REALS, TEXT, Column, Table
from isodb.store.tables import conform, from_values


def stored(declared, values):
    return conform(Table("t", "row", (Column("x", declared, ""),)), {"x": values})["x"].to_pylist()


def test_nan_is_stored_as_null_wherever_it_lies_in_a_strided_array():
    values = np.arange(40.0).reshape(20, 2)
    values[[0, 7, 8, 19], 0] = np.nan
    assert stored(REAL, values[:, 0]) == [None if row in (0, 7, 8, 19) else 2 * row for row in range(20)]
    assert stored(REALS, values[6:8]) == [[12, 13], [None, 15]]


def test_an_integer_that_its_column_cannot_hold_is_refused():
    assert stored(INT, np.array([-1, 2**31 - 1])) == [-1, 2**31 - 1]
    with pytest.raises(pa.ArrowInvalid):
        stored(INT, np.array([0, 2**31]))


def test_rows_may_hold_arrays_of_any_length_or_nothing():
    arrays = [np.array([1.0, np.nan]), np.array([]), np.array([3.0])]
    assert stored(REALS, from_values(arrays, REALS)) == [[1, None], [], [3]]
    assert stored(REALS, from_values([arrays[2], None], REALS)) == [[3], None]
    assert stored(TEXT, from_values(["a", None, "a"], TEXT)) == ["a", None, "a"]
