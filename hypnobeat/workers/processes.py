"""Tasks on processes of this machine."""

import multiprocessing
import os
import pickle
import signal
import threading
from _thread import interrupt_main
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
_TIDY_UP_S = 1.0

# The state of a worker process.
_busy = threading.Lock()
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
        # so the few tasks in flight are left to run until `close` ends them.
        if task.done():
            self._unfinished.discard(task)

    def close(self) -> None:
        if not all(task.done() for task in self._unfinished):
            self._lifeline.close()
        self._executor.shutdown()
        self._lifeline.close()
        self._watched.close()


def _start_worker(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, _interrupt_task)
    threading.Thread(target=_exit_when_cut, args=(lifeline,), daemon=True).start()
    use_one_thread()


def _interrupt_task(*_: object) -> None:
    # Ctrl-C reaches every process of the terminal, but only the parent decides to stop.
    if _stopping.is_set() and _busy.locked():
        raise KeyboardInterrupt


def _exit_when_cut(lifeline: Connection) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    # The running task gets a moment to remove its half-written files.
    _stopping.set()
    interrupt_main()
    _busy.acquire(timeout=_TIDY_UP_S)
    os._exit(1)


def _call(path: Path, item: Any) -> Any:
    if path not in _loaded:
        # Keep the functions of maps that are still running, and free the others first.
        for finished in [known for known in _loaded if not known.exists()]:
            del _loaded[finished]
        with path.open("rb") as file:
            _loaded[path] = pickle.load(file)
    with _busy:
        if _stopping.is_set():
            os._exit(1)
        return _loaded[path](item)
