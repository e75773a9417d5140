"""Errors meant for the user: one line that names the thing and the cause."""


class IsodbError(Exception):
    """Base of every error that isodb raises on purpose."""


class UsageError(IsodbError):
    """The call is wrong: an unknown archive, set or option, or bad SQL."""


class InputError(IsodbError):
    """A file, a calibration or an observation cannot be used."""


class StoreError(IsodbError):
    """The archive cannot be read or written."""
