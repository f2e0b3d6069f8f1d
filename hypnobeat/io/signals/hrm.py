"""Intervals from Polar HRM files."""

import re
from pathlib import Path

from hypnobeat.domain.errors import InputError
from hypnobeat.io.limits import MAX_ANNOTATION_BYTES
from hypnobeat.io.options import NO_OPTIONS, ReadOptions
from hypnobeat.io.signals.content import Recording
from hypnobeat.io.signals.intervals import sum_intervals
from hypnobeat.io.signals.text import to_seconds
from hypnobeat.io.text.clock import make_start
from hypnobeat.io.text.column import Column
from hypnobeat.io.text.decoding import read_text

_RR_MODE = "238"


def read_hrm(path: Path, options: ReadOptions) -> Recording:
    """Return the beats of a file that was recorded in RR mode, whose unit is always ms."""
    settings, cells, lines, section = {}, [], [], ""
    for number, line in enumerate(read_text(path, MAX_ANNOTATION_BYTES).lower().split("\n"), 1):
        if line.lstrip().startswith("["):
            section = line.strip()
        elif section == "[params]":
            key, _, value = line.partition("=")
            settings[key.strip()] = value.strip()
        elif section == "[hrdata]" and line.strip(" \t`"):
            cells.append(line.split()[0] if line.split() else "")
            lines.append(number)
    if settings.get("interval") != _RR_MODE:
        cause = "it holds a heart rate every few seconds, but not the time of each beat"
        raise InputError(path, cause, "Record in the watch's RR mode")
    column = Column(path, "rr_ms", cells, lines)
    beats, warnings = sum_intervals(path, to_seconds(column, column.numbers(), NO_OPTIONS))
    day = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", settings.get("date", ""))
    clock = re.match(r"(\d\d?):(\d\d):(\d\d)", settings.get("starttime", ""))
    start = make_start(_numbers(day), _numbers(clock))
    return Recording(beats=beats, start=start, warnings=tuple(warnings), format="Polar HRM")


def _numbers(match: re.Match[str] | None) -> tuple[int, ...]:
    return tuple(map(int, match.groups())) if match else ()
