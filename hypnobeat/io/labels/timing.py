"""When each row of a scoring table begins, and how long it lasts."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from hypnobeat.domain.arrays import Floats
from hypnobeat.domain.constants import MINUTE_S
from hypnobeat.domain.errors import InputError
from hypnobeat.io.labels.columns import ScoringColumns
from hypnobeat.io.labels.grid import usual_step_s
from hypnobeat.io.limits import check_duration
from hypnobeat.io.text.clock import (
    DAY_S,
    UTC_WARNING,
    Times,
    from_absolute_numbers,
    holds_clock_times,
    read_clock_times,
    seconds_of_day,
    split_range,
)
from hypnobeat.io.text.column import Column
from hypnobeat.io.text.rows import Rows
from hypnobeat.io.text.words import SECONDS_PER_UNIT, split_unit

_MINUTES_AND_SECONDS = re.compile(r"(?:(\d{1,3}):)?(\d{1,3}):(\d\d(?:[.,]\d{1,9})?)")
_UNIT_REMEDY = "Name that column onset_s, onset_ms, onset_min or epoch"


@dataclass(frozen=True, eq=False)
class Timing:
    """Onsets from the start of the recording, or from `start` if the rows have clock times."""

    onsets_s: Floats
    durations_s: Floats
    start: datetime | None = None
    warnings: tuple[str, ...] = ()


def read_timing(rows: Rows, columns: ScoringColumns, step_s: float) -> Timing:
    """Time the rows by their onsets, or else by their epoch numbers or their order."""
    if columns.onset is None:
        timing = _count_rows(rows, columns, step_s)
    elif holds_clock_times(rows.column(columns.onset)):
        timing = _read_clock(rows, columns, columns.onset)
    else:
        timing = _read_elapsed(rows, columns, columns.onset, step_s)
    if columns.onset is not None and np.isnan(timing.onsets_s).any():
        first = int(np.isnan(timing.onsets_s).argmax())
        raise rows.column(columns.onset).error(first, "is no time, and each row needs one")
    check_duration(rows.source, float(np.abs(timing.onsets_s).max()), _UNIT_REMEDY)
    if (timing.durations_s < 0).any():
        line = rows.lines[(timing.durations_s < 0).argmax()]
        raise InputError(rows.source, f"line {line} ends before it begins", "Correct that line")
    return timing


def _count_rows(rows: Rows, columns: ScoringColumns, step_s: float) -> Timing:
    if columns.minute is not None:
        return _number_rows(rows.column(columns.minute), MINUTE_S)
    if columns.duration is not None and columns.label is None:
        durations_s = np.nan_to_num(_read_durations(rows.column(columns.duration), 1.0), nan=step_s)
        if columns.epoch is None or np.ptp(durations_s) > 0:
            return Timing(np.cumsum(durations_s) - durations_s, durations_s)
        step_s = float(durations_s[0])
    if columns.epoch is not None:
        return _number_rows(rows.column(columns.epoch), step_s)
    if columns.label is not None and columns.stage is None:
        cause = "it has no column that says when each event begins"
        raise InputError(rows.source, cause, "Add the column onset_s")
    return Timing(np.arange(len(rows)) * step_s, np.full(len(rows), step_s))


def _number_rows(column: Column, step_s: float) -> Timing:
    numbers = column.numbers()
    if (invalid := ~(numbers >= 0)).any():
        raise column.error(int(invalid.argmax()), "is not the number of an epoch")
    first = 0 if numbers.min() == 0 else 1
    return Timing((numbers - first) * step_s, np.full(len(numbers), step_s))


def _read_clock(rows: Rows, columns: ScoringColumns, onset: int) -> Timing:
    column = rows.column(onset)
    begins, ends = zip(*map(split_range, column.cells), strict=True)
    times = read_clock_times(replace(column, cells=begins))
    if any(ends):
        durations_s = _until(replace(column, cells=ends), times.seconds, times.start)
    elif columns.duration is not None:
        durations_s = _read_durations(rows.column(columns.duration), 1.0)
    elif columns.end is not None:
        durations_s = _until(rows.column(columns.end), times.seconds, times.start)
    else:
        durations_s = np.full(len(rows), np.nan)
    first_s = seconds_of_day(times.start)
    if (times.is_stopwatch and first_s == 0) or split_unit(column.name)[0] == "elapsed":
        note = f"{rows.source.name}: its times were taken as time since the recording began."
        return Timing(times.seconds + first_s, durations_s, warnings=(note,))
    return Timing(times.seconds, durations_s, times.start, (UTC_WARNING,) if times.is_utc else ())


def _until(column: Column, onsets_s: Floats, start: datetime) -> Floats:
    ends = read_clock_times(column)
    durations_s = ends.seconds + seconds_of_day(ends.start) - seconds_of_day(start) - onsets_s
    return (durations_s.round(6) + 3600) % DAY_S - 3600


def _read_elapsed(rows: Rows, columns: ScoringColumns, onset: int, step_s: float) -> Timing:
    column = rows.column(onset)
    values = column.numbers()
    if clock := from_absolute_numbers(values):
        return _read_absolute(rows, columns, values, clock)
    unit_s = SECONDS_PER_UNIT.get(column.unit or "") or _guess_unit_s(column, values, columns)
    if unit_s is None:
        return _number_rows(column, step_s)
    durations_s = np.full(len(rows), np.nan)
    if columns.duration is not None:
        durations_s = _read_durations(rows.column(columns.duration), unit_s)
    elif columns.end is not None:
        durations_s = (rows.column(columns.end).numbers() - values) * unit_s
    return Timing(values * unit_s, durations_s)


def _read_absolute(rows: Rows, columns: ScoringColumns, values: Floats, clock: Times) -> Timing:
    durations_s = np.full(len(rows), np.nan)
    if columns.duration is not None:
        durations_s = _read_durations(rows.column(columns.duration), 1.0)
    elif columns.end is not None:
        both = from_absolute_numbers(np.r_[values, rows.column(columns.end).numbers()])
        durations_s = both.seconds[len(rows) :] - clock.seconds if both else durations_s
    return Timing(clock.seconds, durations_s, clock.start, (UTC_WARNING,) if clock.is_utc else ())


def _guess_unit_s(column: Column, values: Floats, columns: ScoringColumns) -> float | None:
    """Return the unit in which epochs have a usual length; None if the values number epochs."""
    step = usual_step_s(values[~np.isnan(values)])
    if step is None or columns.label is not None or 4 <= step < 4000:
        return 1.0
    if step == 1 and split_unit(column.name)[0] not in ("onset", "seconds"):
        return None
    if step in (20_000, 30_000, 60_000):
        return 1e-3
    cause = f"its rows are {step:g} apart, in a unit that it does not name"
    raise InputError(column.source, cause, _UNIT_REMEDY)


def _read_durations(column: Column, default_unit_s: float) -> Floats:
    matches = [_MINUTES_AND_SECONDS.fullmatch(cell) for cell in column.cells]
    if not any(matches):
        return column.numbers() * SECONDS_PER_UNIT.get(column.unit or "", default_unit_s)
    parts = [
        [part.replace(",", ".") for part in m.groups("0")] if m else ["nan"] * 3 for m in matches
    ]
    return np.array(parts, float) @ np.array([3600, 60, 1])
