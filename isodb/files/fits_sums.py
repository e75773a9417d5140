"""The checksums that a FITS file may carry: DATASUM and CHECKSUM (FITS standard 4.0, section 4.4.2.7)."""

import logging
import re

import numpy as np
from astropy.io import fits

from isodb.errors import InputError
from isodb.files.sources import Source

log = logging.getLogger(__name__)

_ALL_ONES = 2**32 - 1
_BLOCK = 2880


def ones_complement_sum(data: bytes | memoryview, start: int = 0) -> int:
    """The ones' complement sum of 32-bit words, added to `start`."""
    total = start + int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % _ALL_ONES + 1


def _stated(header: bytes, keyword: bytes) -> str:
    """A card's value as the file has it, whatever a library makes of compressed images; empty if there is none."""
    for match in re.finditer(keyword.ljust(8) + rb"= *'?([^'/]{0,68})", header):
        if match.start() % 80 == 0:
            return match[1][: 80 - (match.start(1) - match.start())].decode("latin-1").strip()
    return ""


def _data_sums(data: memoryview, size: int) -> set[int]:
    """The sum with the padding that the file has, and with either standard one: writers differ, and it may be cut."""
    whole = size - size % _BLOCK
    body = ones_complement_sum(data[:whole])
    last = bytes(data[whole:size])
    span = _BLOCK if last else 0
    endings = (bytes(data[whole : whole + span]).ljust(span, b"\0"), last.ljust(span, b"\0"), last.ljust(span, b" "))
    return {ones_complement_sum(ending, body) for ending in endings}


def check(source: Source, hdus: fits.HDUList) -> None:
    """Raise InputError if any HDU's data may not be those that were summed, unless the user accepts that.

    Where DATASUM clears the data, a CHECKSUM may fail: many programs edit a header and leave that card as it was.
    """
    for number, hdu in enumerate(hdus):
        place = hdu.fileinfo()
        size = place["datSpan"] if isinstance(hdu, fits.CompImageHDU) else hdu.size
        _check_one(source, number, place["hdrLoc"], place["datLoc"], size)


def _check_one(source: Source, number: int, header_start: int, data_start: int, size: int) -> None:
    header = source.data[header_start:data_start]
    datasum = _stated(header, b"DATASUM")
    has_checksum = bool(_stated(header, b"CHECKSUM"))
    if not (datasum or has_checksum):
        return
    sums = _data_sums(memoryview(source.data)[data_start:], size)
    has_changed = has_checksum and _ALL_ONES not in {ones_complement_sum(header, data) for data in sums}
    if datasum.isdecimal() and int(datasum) in sums:
        if has_changed:
            log.warning("%s: the header of HDU %d was changed after its CHECKSUM was written", source.name, number)
    elif datasum or has_changed:
        cause = (
            f"the data of HDU {number} do not match its DATASUM, so they were damaged or changed"
            if datasum
            else f"HDU {number} does not match its CHECKSUM, so it was damaged or changed"
        )
        if not source.accept_bad_checksum:
            raise InputError(f"{cause}; --accept-bad-checksum takes the file all the same")
        log.warning("%s: %s; taken all the same", source.name, cause)
