"""The archive of the Infrared Space Observatory as a database.

The names in `__all__`, those of `isodb.steps`, and `isodb.simulate.simulate` are public. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from isodb.errors import InputError, IsodbError, StoreError, UsageError
from isodb.version import VERSION as __version__

if TYPE_CHECKING:
    from isodb.archive import Archive
    from isodb.output.result import Result

__all__ = ["Archive", "InputError", "IsodbError", "Result", "StoreError", "UsageError", "__version__"]

_LAZY = {"Archive": "isodb.archive", "Result": "isodb.output.result"}


def __getattr__(name: str) -> Any:
    # Loaded on first use: `isodb --help` and worker processes import this package too.
    if name not in _LAZY:
        raise AttributeError(f"module 'isodb' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
