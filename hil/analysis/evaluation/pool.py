"""Where trials run: in this process, on this PC's cores, or on a Dask cluster."""

import multiprocessing
import os
import re
import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from hil.errors import HilError, InputError, import_extra

WORTH_WORKERS = 2000  # fewer samples are usually done before a worker has started
_CONNECT_S = 10
_ADDRESS = re.compile(r"(?:(?:tcp|tls|ws|wss)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})")


@contextmanager
def open_pool(jobs: int | None, scheduler: str | None, trials: int) -> Iterator[Executor | None]:
    """None stands for this process."""
    if scheduler:
        with _cluster(scheduler) as executor:
            yield executor
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(jobs or cores, trials, 61)  # Windows cannot wait on more
    if workers == 1:
        yield None
        return
    # Ctrl-C reaches the workers too, and each would answer it with a traceback.
    context, quiet = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, context, initializer=signal.signal, initargs=quiet)
    try:
        yield pool
    except BrokenExecutor as error:
        raise HilError("a worker process died, perhaps for want of memory; try fewer --jobs") from error
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    if not ((match := _ADDRESS.fullmatch(address)) and 0 < int(match[1]) < 65536):
        raise InputError(f'--scheduler: "{address}" should look like tcp://host:8786')
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, TypeError) as error:  # the latter for TLS without certificates
        raise HilError(f"--scheduler: cannot connect to {address}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_S)
            yield client.get_executor(pure=False)
        except TimeoutError as error:
            raise HilError(f"--scheduler: the cluster at {address} has no workers") from error
        except (ImportError, distributed.KilledWorker) as error:
            raise HilError(
                f"--scheduler: a worker failed ({error}); each needs this version of hil"
            ) from error
