"""Giving freed memory back to the system."""

import ctypes

import pyarrow as pa

_HOARDED = 100 * 2**20  # bytes
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it


def release_memory() -> None:
    """Arrow and the C library each keep what they have freed. After large tables, that would add up to gigabytes."""
    pool = pa.default_memory_pool()
    if pool.max_memory() > _HOARDED:
        pool.release_unused()
        if _TRIM:
            _TRIM(0)
