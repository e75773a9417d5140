"""Errors meant for the user: one line that names the thing and the cause."""


class IsodbError(Exception):
    """Base of every error that isodb raises on purpose."""


class UsageError(IsodbError):
    """The call is wrong: an unknown archive, set or option, or bad SQL."""


class InputError(IsodbError):
    """A file, a calibration or an observation cannot be used."""


class StoreError(IsodbError):
    """The archive cannot be read or written."""


class DamageError(StoreError):
    """A file of the archive is missing or altered.

    It is no InputError, so that code which does without an unusable input never takes damage for absence.
    """


def counted(n: int) -> str:
    """So many observations, for a message."""
    return f"{n} observation{'s' * (n != 1)}"
