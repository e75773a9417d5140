"""The columns that a result does not store, because they copy or scale those of a result that it was made from.

These declarations are part of the archive's format: one may be added, but none changed.
"""

import re
from dataclasses import dataclass
from functools import cached_property

from isodb.schema.lws.analysis import PART, STAGES


@dataclass(frozen=True)
class Loan:
    """What a table's rows may borrow from a lender with the same rows in the same order.

    Each column has an expression that DuckDB and polars both read. Its words in lower case name the lender's columns,
    but for `valid`, which is the borrower's own.
    """

    table: str
    lender: str
    columns: dict[str, str]

    @cached_property
    def reads(self) -> dict[str, frozenset[str]]:
        """For each column, those of the lender that it is made from."""
        return {name: frozenset(re.findall(r"\b[a-z]\w*", sql)) - {"valid"} for name, sql in self.columns.items()}


def _copied(*names: str) -> dict[str, str]:
    return {name: name for name in names}


def _in_jansky(flux: str) -> str:
    return f"{flux}::DOUBLE * (wavelength * wavelength) / 2.99792458E-16"


_PLACE = (*(column.name for column in PART), "wavelength")
_OF_STAGE = _copied(*_PLACE, "flux", "flux_err", "resolution", "n_ramps") | {
    "flux_jy": _in_jansky("flux"),
    "flux_err_jy": _in_jansky("flux_err"),
}
_OF_LSAN = {
    "itk": "lsanitk",
    "wavelength": "CASE WHEN lsanwav > 0 THEN lsanwav END",
    "wavelength_err": "lsanwavu",
    "flux": "CASE WHEN valid THEN lsanflx END",
    "flux_sys_err": """CASE WHEN valid THEN
                       ABS(lsanflxu::DOUBLE * CASE WHEN lsanflxu > 1E-9 THEN lsanflx ELSE 1 END) END""",
    "scan": "lsanscnt",
    "line": "lsanline",
}
_OF_SWAA = {
    "itk": "swaaitk",
    "detector": "swaadetn",
    "wavelength": "CASE WHEN swaawave > 0 THEN swaawave END",
    "flux_jy": "CASE WHEN valid THEN swaaflux END",
    "direction": "swaasdir",
    "line": "swaaline",
}

LOANS = {
    (loan.table, loan.lender): loan
    for loan in (
        Loan("lws_aar", "raw_lsan", _OF_LSAN),
        Loan("sws_aar", "raw_swaa", _OF_SWAA),
        *(Loan("lws_spectra", stage.name, _OF_STAGE) for stage in STAGES),
        Loan("lws_extended", "lws_spectra", _copied(*_PLACE)),
    )
}
