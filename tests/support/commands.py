"""The command line, within this process."""

import contextlib
import io
import logging
import sys
from unittest import mock

from isodb.cli import main


def isodb(*words):
    """Runs a command that must succeed, also outside a test."""
    said = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["isodb", *map(str, words)]),
        mock.patch.multiple(logging.getLogger("isodb"), handlers=[], propagate=True),
        contextlib.redirect_stderr(said),
        contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())),
    ):
        try:
            main()
        except SystemExit as stopped:
            assert not stopped.code, said.getvalue()
        finally:
            logging.getLogger("isodb").setLevel(logging.NOTSET)
