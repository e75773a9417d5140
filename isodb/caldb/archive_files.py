"""Telling the archive's calibration files from its data."""

from typing import Any

from isodb.caldb import cam_files, lws_files, pht_files
from isodb.caldb.entries import Reader


def recognise(header: dict[str, Any], base_name: str) -> tuple[str, Reader] | None:
    """A calibration file's product code and reader; None for any other file."""
    for reader in (*lws_files.READERS, *pht_files.READERS, *cam_files.READERS):
        if code := reader.code(header, base_name):
            return code, reader
    return None
