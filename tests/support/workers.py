"""What tests give to worker processes, which cannot import a test's own module."""

import os
import signal


def die_once(batch):
    """Stages the batch, and is killed before it can say so."""
    from isodb.engine.worker import run_share

    outcome = run_share(batch)
    try:
        (batch.staging.parents[2] / "killed").touch(exist_ok=False)
    except FileExistsError:
        return outcome
    return os.kill(os.getpid(), signal.SIGKILL)


def threads(_):
    import polars
    import pyarrow

    return polars.thread_pool_size(), pyarrow.cpu_count(), os.environ["OPENBLAS_NUM_THREADS"]
