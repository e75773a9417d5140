"""What the keywords of an LSAN say about how it was calibrated (table 7.26)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools
from isodb.engine.step import Inputs
from isodb.errors import InputError

HEADERS = "headers_lsan"

_KEYWORD = pl.col("keyword")
_IS_ON = pl.col("logical") | (pl.col("number") != 0)
_IS_OFF = ~pl.col("logical") | (pl.col("number") == 0)
_OF_ETALONS = (_KEYWORD.is_in(["LEOHFPS", "LEOHFPL"]) & _IS_ON) | _KEYWORD.str.contains(r"^LCFWF[LS]C\d$")

# The cards that show a skipped step, with what they mean.
_SKIPPED = {
    "the dark current was not subtracted": (_KEYWORD == "LODRKOPT") & _IS_OFF,
    "the absolute responsivity correction was not made": _KEYWORD.is_in(["LOABSDN", "LOABSOPT"]) & _IS_OFF,
}
_SKIPPED_FOR_ETALONS = {
    "its Fabry-Perot fluxes are from before OLP 8, and lack the throughput correction that gives W cm-2 um-1": (
        (_KEYWORD == "OLPVERS") & pl.col("value").str.contains(r"^OLP[_ ]?0?[2-7]")
    ),
    "the Fabry-Perot's throughput correction was omitted": (_KEYWORD == "LOSKPTHP") & _IS_ON,
    "its Fabry-Perot wavelengths were not corrected for ISO's velocity": (_KEYWORD == "LOSKPVEL") & _IS_ON,
}


def _cards(inputs: Inputs, chosen: pl.Expr) -> pl.DataFrame:
    if not inputs.has(HEADERS):
        return pl.DataFrame(schema={"tdt": pl.String})
    return inputs.frame(HEADERS, ["keyword", "value", "number", "logical"]).filter(chosen)


def _having(inputs: Inputs, chosen: pl.Expr) -> Bools:
    return np.isin(inputs.tdts, _cards(inputs, chosen)["tdt"].to_list())


def names_etalon(inputs: Inputs) -> Bools:
    """By observation: whether the header has keywords that only Fabry-Perot observations have."""
    return _having(inputs, _OF_ETALONS)


def is_photometric(inputs: Inputs) -> Bools:
    """By observation: whether the header says that the grating stood still."""
    return _having(inputs, (_KEYWORD == "LPHOTOM") & _IS_ON)


def check_calibrated(inputs: Inputs, is_grating: bool) -> None:
    """Raise InputError if a step was skipped without which the fluxes or wavelengths are wrong."""
    signs = _SKIPPED if is_grating else _SKIPPED | _SKIPPED_FOR_ETALONS
    cause = pl.coalesce(pl.when(sign).then(pl.lit(words)) for words, sign in signs.items())
    if len(found := _cards(inputs, cause.is_not_null())):
        tdt, keyword, value, words = found.select("tdt", "keyword", "value", cause).row(0)
        raise InputError(
            f"LSAN{tdt} has {keyword} = {value}: {words}; "
            "fetch the archive's final product, or start from LSPD and LIPD in a set that has their calibration"
        )
