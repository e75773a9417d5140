"""The level that an LWS observation starts from: raw files, SPD files, or ESA's finished product."""

from isodb.engine.step import Situation
from isodb.pipeline.lws.settings import SpdSettings

SPECTRA = ("raw_lsan", "raw_lsan_isap")
_SCIENCE = frozenset({"raw_lger", "raw_lser", "raw_ller"})
_COMPANIONS = frozenset({"raw_lier", "raw_lsta", "raw_lwhk"})
_SPD = frozenset({"raw_lspd", "raw_lipd"})
_FINISHED = (*SPECTRA, "lws_survey")
_SUMMARIES = ("raw_liac", "raw_lsca", "raw_lgif", "raw_lipd")


def start(situation: Situation) -> str | None:
    """'raw', 'spd' or 'product'; None if the observation has files of none of these levels.

    Where the files of no level are complete, it is the level nearest to that, so that the error names the right file.
    """
    tables = situation.tables
    if not situation.has_any((*_SCIENCE, *_COMPANIONS, *_SPD, *_FINISHED, *_SUMMARIES)):
        return None
    if (chosen := situation.settings.of(SpdSettings).start) != "auto":
        return chosen if situation.has_any((*_SCIENCE, *_COMPANIONS, *_SPD)) else "product"
    if situation.is_published and situation.has_any(_FINISHED):
        return "product"
    if situation.has_any(_SCIENCE):
        return "spd" if tables >= _SPD and not tables >= _COMPANIONS else "raw"
    if "raw_lspd" in tables:
        return "spd"
    return "product" if situation.has_any((*_FINISHED, *_SUMMARIES)) else "raw"


def from_raw(situation: Situation) -> bool:
    """Whether the chain starts from read-outs."""
    return start(situation) == "raw"


def from_spd(situation: Situation) -> bool:
    """Whether it starts from ESA's photocurrents."""
    return start(situation) == "spd"


def from_product(situation: Situation) -> bool:
    """Whether it starts from ESA's finished products."""
    return start(situation) == "product"
