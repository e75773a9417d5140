"""Leaving out the columns that a result borrows, and putting them back."""

from collections.abc import Collection

import polars as pl
import pyarrow as pa

from isodb.schema import DERIVED
from isodb.schema.loans import Loan
from isodb.store.tables import stored_type


def _borrowed(loan: Loan, name: str, own: pa.Table, lent: pa.Table) -> pa.ChunkedArray:
    if (expression := loan.columns[name]) in lent.column_names:
        values = lent[expression]
    else:
        known = lent.select(sorted(loan.reads[name]))
        known = known.append_column("valid", own["valid"]) if "valid" in own.column_names else known
        values = pl.DataFrame(known).select(pl.sql_expr(expression)).to_arrow()[0]
    return values.cast(stored_type(DERIVED[loan.table][name]))


def without_borrowed(loan: Loan, rows: pa.Table, lent: pa.Table) -> pa.Table:
    """The rows without those columns that the lender's give exactly."""
    numbers = {column.name for column in lent.schema if not pa.types.is_nested(column.type)}

    def is_same(name: str) -> bool:
        try:
            return loan.reads[name] <= numbers and bool(_borrowed(loan, name, rows, lent).equals(rows[name]))
        except (pa.ArrowException, pl.exceptions.PolarsError):  # a file whose column is of an unusual type
            return False

    return rows.drop_columns(list(filter(is_same, loan.columns)))


def with_borrowed(loan: Loan, own: pa.Table, lent: pa.Table, names: Collection[str]) -> pa.Table:
    """The stored columns, and after them the borrowed ones with these names."""
    columns = dict(zip(own.column_names, own.columns, strict=True))
    return pa.table(columns | {name: _borrowed(loan, name, own, lent) for name in names})
