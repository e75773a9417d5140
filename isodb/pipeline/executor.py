"""Runs batches here or in worker processes, and yields each as it finishes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import pyarrow as pa

from isodb.errors import StoreError
from isodb.pipeline.planner import Failure
from isodb.pipeline.worker import Batch, run_batch
from isodb.store.parquet import Staged


def _start_worker() -> None:
    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    # The other cores have workers of their own.
    pa.set_cpu_count(1)
    os.environ["POLARS_MAX_THREADS"] = "1"
    # Ctrl-C is the parent's to handle, and a killed parent must leave no worker behind.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def execute(batches: list[Batch], workers: int) -> Iterator[tuple[Batch, Staged, list[Failure | None]]]:
    if min(workers, len(batches)) <= 1:
        for batch in batches:
            yield batch, *run_batch(batch)
        return
    # Not forked: a fork would inherit the archive's lock and DuckDB's threads.
    pool = ProcessPoolExecutor(min(workers, len(batches)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        running = {pool.submit(run_batch, batch): batch for batch in batches}
        for future in as_completed(running):
            yield running.pop(future), *future.result()
    except BrokenProcessPool as error:
        raise StoreError("a worker process died; finished observations are stored, so run the command again") from error
    finally:
        pool.shutdown(cancel_futures=True)
