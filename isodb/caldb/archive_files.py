"""Telling the archive's calibration files from its data."""

from isodb.caldb.cam import files as cam_files
from isodb.caldb.entries import Reader
from isodb.caldb.lws import files as lws_files
from isodb.caldb.pht import files as pht_files
from isodb.schema.values import Header


def recognise(header: Header, base_name: str) -> tuple[str, Reader] | None:
    """A calibration file's product code and reader; None for any other file."""
    for reader in (*lws_files.READERS, *pht_files.READERS, *cam_files.READERS):
        if code := reader.code(header, base_name):
            return code, reader
    return None
