"""ECG, intervals or beat times from a NumPy `.npy` file."""

import warnings
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from hypnobeat.domain.errors import InputError
from hypnobeat.domain.signals import Ecg
from hypnobeat.io.files import damaged, file_size, open_binary
from hypnobeat.io.limits import MAX_ECG_TEXT_SAMPLES, MAX_TABLE_ROWS, check_duration, check_rate
from hypnobeat.io.options import ReadOptions
from hypnobeat.io.signals.channels import find_wanted
from hypnobeat.io.signals.content import Channel, Recording
from hypnobeat.io.signals.frames import FileSamples, Frames, Plain
from hypnobeat.io.signals.intervals import sum_intervals
from hypnobeat.io.signals.sampling import Segments, ask_for_rate, find_sampling, find_time_unit_s
from hypnobeat.io.signals.series import (
    HEAD_VALUES,
    classify,
    find_interval_unit_s,
    is_counter,
    is_rising,
    to_beats,
)

_MAX_SERIES = 16


def read_npy(path: Path, options: ReadOptions) -> Recording:
    """Read a vector, or a matrix of leads in either orientation whose first may be the time."""
    series = _open_series(path)
    head = _load(series[0], HEAD_VALUES)
    if len(series) == 1 and (kind := classify(path, head, options)) != "ecg":
        return _read_beats(path, series[0], kind, options)
    has_time = len(series) > 1 and is_rising(head)
    rate_hz, segments, notes = _find_rate(
        path, series[0] if has_time and not is_counter(head) else None, options
    )
    labels = [f"#{number}" for number in range(1, len(series) + 1)]
    wanted = options.channel if len(series) > 1 else None
    chosen = range(has_time, len(series)) if wanted is None else [find_wanted(path, labels, wanted)]
    leads = tuple(Ecg(series[index], rate_hz, labels[index], segments) for index in chosen)
    check_duration(path, leads[0].duration_s)
    channels = tuple(Channel(label, rate_hz) for label in labels[has_time:])
    return Recording(leads=leads, warnings=tuple(notes), format="NPY: ECG", channels=channels)


def _load(series: FileSamples, count: int) -> np.ndarray:
    values = series[:count]
    return np.where(np.abs(values) < 1e30, values, np.nan)


def _read_beats(path: Path, series: FileSamples, kind: str, options: ReadOptions) -> Recording:
    if len(series) > MAX_TABLE_ROWS:
        raise ask_for_rate(
            path, f"it holds more than {MAX_TABLE_ROWS:,} values, too many for beats"
        )
    values = _load(series, len(series))
    if kind == "beats":
        beats, notes = to_beats(path, values, None, options)
    else:
        unit_s = find_interval_unit_s(path, float(np.nanmedian(values)), None, options.unit)
        beats, notes = sum_intervals(path, values * unit_s)
    return Recording(beats=beats, warnings=tuple(notes), format=f"NPY: {kind}")


def _find_rate(
    path: Path, time: FileSamples | None, options: ReadOptions
) -> tuple[float, Segments, list[str]]:
    if time is not None and len(time) <= MAX_ECG_TEXT_SAMPLES:
        times = _load(time, len(time))
        if unit_s := find_time_unit_s(times):
            return find_sampling(path, (times - np.nanmin(times)) * unit_s, options.rate_hz)
    if options.rate_hz is None:
        raise ask_for_rate(path, "an NPY file does not give its sampling rate")
    check_rate(path, options.rate_hz)
    return options.rate_hz, ((0, 0.0),), []


def _read_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    with open_binary(path) as file, warnings.catch_warnings(action="ignore"):
        try:
            if npy_format.read_magic(file) == (1, 0):
                return *npy_format.read_array_header_1_0(file), file.tell()
        # NumPy hands the header to Python's parser, which fails in many ways.
        except Exception as error:
            raise damaged(path, "the NPY header is not valid") from error
    raise InputError(path, "it is no plain NPY array", "Save an array of numbers with numpy.save")


def _open_series(path: Path) -> list[FileSamples]:
    shape, is_fortran, dtype, offset = _read_header(path)
    rows, columns = (*(shape[::-1] if is_fortran else shape), 1, 1)[:2]
    count, length = sorted((rows, columns))
    if dtype.kind not in "iuf" or len(shape) not in (1, 2) or not 1 <= count <= _MAX_SERIES:
        cause = f"it holds an array of shape {shape} and type {dtype.name}"
        raise InputError(path, cause, f"Save a vector of numbers, or up to {_MAX_SERIES} leads")
    size = dtype.itemsize
    if offset + count * length * size > file_size(path):
        raise damaged(path, "it is cut short: it has fewer values than its header says")
    if rows == length:
        frames = [Frames(path, offset, count * size, i * size, size) for i in range(count)]
    else:
        frames = [Frames(path, offset + i * length * size, size, 0, size) for i in range(count)]
    return [FileSamples(part, 1, length, Plain(dtype.str), dtype=np.float64) for part in frames]
