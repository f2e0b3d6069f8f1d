"""Progress on standard error: a bar on a terminal, a few plain lines in a log."""

import shutil
import sys
from collections.abc import Iterable, Iterator, Sized
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_S = 2.0
_REDRAW_S = 0.1
_LOG_EVERY_S = 15.0
_BAR_WIDTH = 24
_CLEAR_LINE = "\r\x1b[K"


def track(iterable: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items of `iterable` and show how many are done. Quick work shows nothing."""
    if total is None and isinstance(iterable, Sized):
        total = len(iterable)
    meter = Meter(label, total)
    try:
        for item in iterable:
            yield item
            meter.advance()
    finally:
        meter.close()


def note(message: str) -> None:
    """Print a line on standard error, in place of a bar that may stand there."""
    _write(f"{_CLEAR_LINE if sys.stderr.isatty() else ''}{message}\n")


class Meter:
    """A count of finished items that draws itself now and then."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total = label, total
        self._done = 0
        self._shown: int | None = None
        self._started_s = monotonic()
        self._due_s = self._started_s + _QUIET_S
        self._terminal = sys.stderr.isatty()

    def advance(self) -> None:
        self._done += 1
        self.refresh()

    def refresh(self) -> None:
        """Draw the count if it is time to. A log gets no line unless the count has changed."""
        if monotonic() < self._due_s or (self._shown == self._done and not self._terminal):
            return
        self._due_s = monotonic() + (_REDRAW_S if self._terminal else _LOG_EVERY_S)
        self._draw()

    def close(self) -> None:
        if self._shown is None:
            return
        if self._shown != self._done:
            self._draw()
        if self._terminal:
            _write("\n")

    def _draw(self) -> None:
        self._shown = self._done
        if not self._terminal:
            _write(f"{self._label}: {self._describe()}\n")
            return
        line = f"{self._label} {self._bar()}{self._describe()}"
        _write(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1])

    def _bar(self) -> str:
        if not self._total:
            return ""
        filled = "#" * (_BAR_WIDTH * min(self._done, self._total) // self._total)
        return f"[{filled:-<{_BAR_WIDTH}}] "

    def _describe(self) -> str:
        elapsed_s = monotonic() - self._started_s
        count = f"{self._done}/{self._total}" if self._total else str(self._done)
        text = f"{count} in {_format_duration(elapsed_s)}"
        if self._total and 0 < self._done < self._total:
            text += f", about {_format_duration(elapsed_s * (self._total / self._done - 1))} left"
        return text


def _format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _write(text: str) -> None:
    # A file name that is not valid Unicode must not end the work that it is named in.
    print(text.encode(errors="replace").decode(), end="", file=sys.stderr, flush=True)
