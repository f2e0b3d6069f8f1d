"""The `context` set: each descriptor as it is, against the sleeper's baseline, and over time."""

import numpy as np

from hypnobeat.domain.arrays import Bools, Floats
from hypnobeat.domain.signals import Intervals
from hypnobeat.features.descriptors import describe_tachogram
from hypnobeat.features.dfa import extract_dfa
from hypnobeat.features.pole import extract_pole
from hypnobeat.features.rest import count_rest_hours, find_baseline, find_rest, smooth
from hypnobeat.features.tachogram import fill_gaps, sample_tachogram

# The descriptors that react within an epoch, so that their neighbours and trends add something.
_QUICK = (
    "level",
    "fastest",
    "sd",
    "surge",
    "step_median",
    "power_60s_10mhz",
    "breath_rate_60s",
    "breath_width_60s",
)
_NEIGHBOURS = (-8, -3, -1, 1, 3, 8)


def extract_context(intervals: Intervals) -> dict[str, Floats]:
    """Return the context features of each epoch; NaN in an epoch without usable beats."""
    usable = intervals.usable
    base = describe_tachogram(fill_gaps(sample_tachogram(intervals))[0])
    rest = find_rest(base["level"], usable)
    for name, values in (extract_dfa(intervals) | extract_pole(intervals)).items():
        base[name] = fill_gaps(values.astype(np.float32))[0]
    raw = np.column_stack(list(base.values()))
    median, spread = find_baseline(raw, rest)
    scaled = (raw - median) / spread
    views = {
        "": raw,
        "_scaled": scaled,
        "_mean5": smooth(raw, 5, usable),
        "_scaled_mean15": smooth(scaled, 15, usable),
    }
    quick = scaled[:, [list(base).index(name) for name in _QUICK]]
    columns = _name_columns(list(base), views)
    columns |= _name_columns(list(_QUICK), _follow_in_time(quick, usable))
    columns["rest_hours"] = count_rest_hours(rest)
    return {name: np.where(usable, values, np.nan) for name, values in columns.items()}


def _follow_in_time(values: Floats, usable: Bools) -> dict[str, Floats]:
    near, trend = smooth(values, 5, usable), smooth(values, 121, usable)
    views = {
        "_off_trend": values - trend,
        "_mean5_off_trend": near - trend,
        "_scaled_mean41": smooth(values, 41, usable),
        "_unrest": smooth(np.abs(values - near), 9, usable),
    }
    for shift in _NEIGHBOURS:
        rows = np.clip(np.arange(len(values)) + shift, 0, len(values) - 1)
        side = "after" if shift > 0 else "before"
        views[f"_{abs(shift)}_{side}"] = (near if abs(shift) > 1 else values)[rows]
    return views


def _name_columns(names: list[str], views: dict[str, Floats]) -> dict[str, Floats]:
    return {
        name + suffix: column
        for suffix, view in views.items()
        for name, column in zip(names, view.T, strict=True)
    }
