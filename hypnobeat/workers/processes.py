"""Tasks on processes of this machine."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hypnobeat.domain.errors import InputError
from hypnobeat.workers.backend import WorkerError, use_one_thread

_TASKS_PER_PROCESS = 8
_DIED = (
    "A worker process ended without an answer, most often for lack of memory. "
    "Run again with fewer --jobs."
)
_GRACE_S = 2.0

# The state of a worker process.
_stopping = threading.Event()
_loaded: dict[Path, Callable[[Any], Any]] = {}


class Processes:
    """A pool whose processes start on demand and never outlive their parent."""

    def __init__(self, jobs: int) -> None:
        # Forking would copy the thread pools of BLAS and onnxruntime in a locked state.
        context = multiprocessing.get_context("spawn")
        self._jobs = jobs
        self._watched, self._lifeline = context.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(jobs, context, _start_worker, (self._watched,))
        self._unfinished: set[Future[Any]] = set()

    def capacity(self) -> int:
        return _TASKS_PER_PROCESS * self._jobs

    @contextmanager
    def share(self, function: Callable[[Any], Any]) -> Iterator[Path]:
        with TemporaryDirectory(prefix="hypnobeat-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "function.pickle")
            try:
                with path.open("wb") as file:
                    pickle.dump(function, file, pickle.HIGHEST_PROTOCOL)
            except OSError as error:
                remedy = "Free some space there, or set TMPDIR"
                raise InputError(folder, f"cannot be written ({error.strerror})", remedy) from error
            yield path

    def submit(self, shared: Path, item: Any) -> Future[Any]:
        try:
            with _hold_ctrl_c():
                task = self._executor.submit(_call, shared, item)
        except BrokenProcessPool as error:
            raise WorkerError(_DIED) from error
        self._unfinished.add(task)
        return task

    def wait(self, task: Future[Any], timeout_s: float) -> bool:
        return bool(wait([task], timeout_s).done)

    def result(self, task: Future[Any]) -> Any:
        self._unfinished.discard(task)
        try:
            return task.result()
        except BrokenProcessPool as error:
            raise WorkerError(_DIED) from error

    def cancel(self, task: Future[Any]) -> None:
        # In Python 3.11 a pool that breaks while it holds a cancelled future fails to clean up,
        # so the few tasks in flight are left for `close` to end.
        if task.done():
            self._unfinished.discard(task)

    def close(self) -> None:
        if not all(task.done() for task in self._unfinished):
            self._lifeline.close()
        self._executor.shutdown()
        self._lifeline.close()
        self._watched.close()


@contextmanager
def _hold_ctrl_c() -> Iterator[None]:
    """Let a process that starts now inherit a blocked SIGINT, which covers its imports too."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _start_worker(lifeline: Connection) -> None:
    # Ctrl-C reaches every process of the terminal, but only the parent decides to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_when_cut, args=(lifeline,), daemon=True).start()
    use_one_thread()


def _exit_when_cut(lifeline: Connection) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    # A short task, such as one night, may finish and leave its files whole. A long one is ended.
    _stopping.set()
    time.sleep(_GRACE_S)
    os._exit(1)


def _call(path: Path, item: Any) -> Any:
    if _stopping.is_set():
        return None
    if path not in _loaded:
        # Keep the functions of maps that are still running, and free the others first.
        for finished in [known for known in _loaded if not known.exists()]:
            del _loaded[finished]
        with path.open("rb") as file:
            _loaded[path] = pickle.load(file)
    return _loaded[path](item)
