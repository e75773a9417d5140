"""Runs batches here, in worker processes or on a Dask cluster, and yields each one's outcome."""

import gc
import logging
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from isodb.engine.registry import Steps
from isodb.errors import StoreError, UsageError

log = logging.getLogger(__name__)

_Batch = TypeVar("_Batch")
_Outcome = TypeVar("_Outcome")

# The other cores have workers of their own. Libraries read these as they are imported.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
GRACE = 20.0  # s without a Dask worker, after which none is expected
_KEPT = "what was finished is stored, so run the command again"


@dataclass(frozen=True)
class Executor:
    """Runs batches in this process, in several, or on a Dask cluster."""

    size: int  # batches that can run at once
    is_chosen: bool  # by the user, who then expects even little work to be shared out
    staging: Path
    client: Any = None
    steps: Steps | None = None  # which a cluster's workers must have too

    def count(self, load: float) -> int:
        """Into how many batches to cut work that would fill `load` of them, so that all workers end together."""
        needed = max(math.ceil(load - 1e-9), 1)
        return needed if needed == 1 and not self.is_chosen else needed + -needed % self.size

    def is_local(self, n_batches: int) -> bool:
        """Whether so many batches would run in this process."""
        return self.client is None and min(self.size, n_batches) <= 1

    def map(
        self, function: Callable[[_Batch], _Outcome], batches: Sequence[_Batch], in_order: bool = False
    ) -> Iterator[tuple[_Batch, _Outcome]]:
        """Each batch with what `function` gave for it: as they finish, or `in_order`."""
        if self.is_local(len(batches)):
            return ((batch, function(batch)) for batch in batches)
        return (self._on_cluster if self.client else self._in_processes)(function, batches, in_order)

    def _in_processes(
        self, function: Callable[[_Batch], _Outcome], batches: Sequence[_Batch], in_order: bool
    ) -> Iterator[tuple[_Batch, _Outcome]]:
        # Not forked: a fork would inherit the archive's lock and DuckDB's threads.
        context = multiprocessing.get_context("spawn")
        line, held = context.Pipe(duplex=False)
        pool = ProcessPoolExecutor(
            min(self.size, len(batches)), context, _start_worker, (line, log.getEffectiveLevel())
        )
        try:
            with _environment(_ONE_THREAD):
                running = {pool.submit(function, batch): batch for batch in batches}
            for future in list(running) if in_order else as_completed(running):
                yield running.pop(future), future.result()
        except BrokenProcessPool as error:
            raise StoreError(f"a worker process died; {_KEPT}") from error
        finally:
            held.close()
            pool.shutdown(cancel_futures=True)
            line.close()

    def _on_cluster(
        self, function: Callable[[_Batch], _Outcome], batches: Sequence[_Batch], in_order: bool
    ) -> Iterator[tuple[_Batch, _Outcome]]:
        import distributed

        # As bytes, which Dask does not take apart in search of its own objects.
        shared = self.staging, self.steps and self.steps.release()
        running = {
            self.client.submit(_remotely, pickle.dumps((function, batch, self.steps)), *shared, pure=False): batch
            for batch in batches
        }
        try:
            while running:
                future = self._next_done(list(running)[:1] if in_order else list(running))
                yield running.pop(future), pickle.loads(future.result())
        except distributed.KilledWorker as error:
            raise StoreError(f"one batch ended several Dask workers, perhaps for lack of memory; {_KEPT}") from error
        except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
            raise StoreError(f"the Dask scheduler has gone away; {_KEPT}") from error

    def _next_done(self, futures: list[Any]) -> Any:
        """Dask would wait for ever for workers that are gone. One that is only restarted is back within the grace."""
        import distributed

        last_seen = time.monotonic()
        while True:
            with suppress(TimeoutError), self.client.as_current():
                done, _ = distributed.wait(futures, timeout=1, return_when="FIRST_COMPLETED")
                return done.pop()
            if self.client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > GRACE:
                raise StoreError(f"the Dask scheduler has had no workers for {GRACE:g} s; start some: {_KEPT}")


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)


def _start_worker(line: Connection, log_level: int) -> None:
    def follow_parent() -> None:
        line.poll(None)  # until the parent lets go of its end
        os._exit(1)

    gc.set_threshold(100_000)  # as the command line does, since the libraries are yet to be imported
    # So that a worker, too, can say that it is compiling kernels.
    logging.getLogger("isodb").setLevel(log_level)
    logging.getLogger("isodb").addHandler(logging.StreamHandler())
    # Ctrl-C is the parent's to handle, and a parent that stops or is killed must leave no worker behind.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _remotely(work: bytes, staging: Path, wanted: str) -> bytes:
    if not staging.is_dir():
        raise UsageError(f"{staging.parents[1]}: the Dask workers do not see the archive at this path")
    pa.set_cpu_count(1)
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    function, batch, steps = pickle.loads(work)
    if steps.release() != wanted:
        raise UsageError("the Dask workers run another release of isodb or its steps; install the same on all machines")
    return pickle.dumps(function(batch))


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def executor(steps: Steps, staging: Path, workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """With `workers` None, every core is used, but only if the work fills more than one batch."""
    if scheduler is None:
        yield Executor(workers or cores(), workers is not None, staging)
        return
    try:
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask; install isodb with the extra [dask]") from None
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"{scheduler}: no Dask scheduler answers there ({error})") from error
    with client:
        if not (size := sum(client.nthreads().values())):
            log.warning("%s: waiting for workers", scheduler)
        yield Executor(max(size, 1), True, staging, client, steps)


def shares(loads: Sequence[float], runner: Executor) -> list[slice]:
    """Runs of about equal load. An item's load is the part of a batch that it fills."""
    total = sum(loads)
    count = runner.count(sum(loads))
    before = 0.0
    starts: dict[int, int] = {}
    for number, load in enumerate(loads):
        starts.setdefault(int((before + load / 2) / total * count), number)
        before += load
    bounds = [*starts.values(), len(loads)]
    return list(map(slice, bounds[:-1], bounds[1:]))
