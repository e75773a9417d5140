"""Runs an isodb command that is killed, or finds the disk full, at its n-th flush, rename or deletion of a file."""

import errno
import itertools
import os
import signal
import sys

from isodb.cli import main
from isodb.engine import run as process
from isodb.ingest import run as ingest


def arm(fault, fatal_call):
    calls = itertools.count(1)

    def guarded(function):
        def call(*arguments, **options):
            if next(calls) == fatal_call:
                if fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                raise OSError(errno.ENOSPC, "full")
            return function(*arguments, **options)

        return call

    for name in ("fsync", "rename", "replace", "unlink"):
        setattr(os, name, guarded(getattr(os, name)))


if __name__ == "__main__":
    ingest.BATCH_BYTES, process.SHARE_OBSERVATIONS = 1_000_000, 1  # several commits, as in a long run
    arm(sys.argv.pop(1), int(sys.argv.pop(1)))
    main()
