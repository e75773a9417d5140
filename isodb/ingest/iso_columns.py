"""What the columns of ESA's own spectra mean, when such a file is ingested as a plain spectrum."""

from dataclasses import replace

import numpy as np

from isodb.algorithms.arrays import Bools, Ints
from isodb.algorithms.lws import finished
from isodb.algorithms.sws import points
from isodb.files.tables import UserTable
from isodb.schema import isap
from isodb.schema.columns import LONG, Column
from isodb.schema.lws import instrument as lws

_UNITS = {"lsanwav": "um", "lsanflx": lws.FLUX_UNIT, "swaawave": "um", "swaaflux": "Jy"}


def _status_columns(table: UserTable, names: dict[str, str], instrument: str) -> dict[str, str]:
    """The columns of an instrument's flag and status: by ESA's names or, in a file that ISAP has saved, by ISAP's."""
    is_saved = {"wave", "flux"} <= table.columns.keys() and str(table.meta.get("INSTRUME", "")).strip() == instrument
    found = {
        role: role if is_saved and names[role] not in table.columns else names[role] for role in ("flag", "status")
    }
    return {role: name for role, name in found.items() if name in table.columns}


def _words(table: UserTable, names: dict[str, str], instrument: str) -> list[Ints]:
    """The flag and the status of each row; 0 where there is none."""
    columns = _status_columns(table, names, instrument)
    values = (table.values(Column(columns.get(role, ""), LONG, "", optional=True)) for role in ("flag", "status"))
    return [np.array([value or 0 for value in own], np.int64) for own in values]


def status_words(table: UserTable) -> list[str]:
    """The columns that `is_usable` reads."""
    return [*_status_columns(table, isap.SWAA, "SWS").values(), *_status_columns(table, isap.LSAN, "LWS").values()]


def is_usable(table: UserTable) -> Bools:
    """Which rows the status words of SWAA or LSAN accept."""
    flag, status = _words(table, isap.LSAN, "LWS")
    is_sound = (status & (finished.UNUSABLE | lws.POOR_RESPONSE) == 0) & (flag & isap.MASKED == 0)
    flag, status = _words(table, isap.SWAA, "SWS")
    return points.is_usable(flag, status, np.array([0, len(table)])) & is_sound


def with_units(table: UserTable) -> UserTable:
    """With the units that ESA's files have, where they state none."""
    return replace(table, units={name: unit or _UNITS.get(name, "") for name, unit in table.units.items()})
