"""From beats to clean intervals: repair what is plain, drop what is not."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hypnobeat.domain.arrays import Bools, Floats
from hypnobeat.domain.constants import EPOCH_S
from hypnobeat.domain.signals import Beats, Intervals

MIN_RR_S, MAX_RR_S = 0.3, 2.0
_NEIGHBOURS = 7
# Wide enough to keep the slowing and the surge at the end of an apnea.
_MAX_DEVIATION = 0.35
_REPAIR_TOLERANCE = 0.2


def clean_intervals(beats: Beats) -> Intervals:
    """Return the intervals between `beats`, and the quality of each epoch.

    An extra beat is removed, one missed beat is put back, and a premature beat is moved midway
    between its neighbours. Intervals that are still implausible, or touch a gap, are dropped.
    """
    times = np.asarray(beats.times_s, float)
    if len(times) <= _NEIGHBOURS:
        return Intervals(np.empty(0), np.empty(0), np.empty(0, bool), np.zeros(beats.n_epochs))
    times = _remove_extra_beats(times)
    times, inserted = _insert_missed_beats(times)
    times, moved = _move_premature_beats(times)
    invented = inserted | moved
    rr = np.diff(times)
    keep = (
        (rr >= MIN_RR_S)
        & (rr <= MAX_RR_S)
        & (np.abs(rr / local_median(rr) - 1) <= _MAX_DEVIATION)
        & ~touches_gap(times, beats.gaps_s)
    )
    corrected = invented[1:] | invented[:-1]
    quality = _cover_epochs(times, keep & ~corrected, beats.n_epochs)
    return Intervals(times[1:][keep], rr[keep], corrected[keep], quality)


def local_median(rr_s: Floats, width: int = _NEIGHBOURS) -> Floats:
    """Return the running median over an odd number of intervals."""
    windows = sliding_window_view(np.pad(rr_s, width // 2, mode="reflect"), width)
    return np.sort(windows, axis=1)[:, width // 2]


def touches_gap(times_s: Floats, gaps_s: Floats) -> Bools:
    """Return, for each interval between `times_s`, whether it overlaps a gap."""
    begun = np.searchsorted(np.sort(gaps_s[:, 0]), times_s[1:], side="left")
    ended = np.searchsorted(np.sort(gaps_s[:, 1]), times_s[:-1], side="right")
    return begun > ended


def _first_of_each_pair(flags: Bools) -> Bools:
    return flags & ~np.r_[False, flags[:-1]]


def _remove_extra_beats(times: Floats) -> Floats:
    rr = np.diff(times)
    usual = local_median(rr)[:-1]
    fits_as_one = np.abs((rr[:-1] + rr[1:]) / usual - 1) < _REPAIR_TOLERANCE
    extra = _first_of_each_pair(fits_as_one & (np.maximum(rr[:-1], rr[1:]) < 0.85 * usual))
    return times[~np.r_[False, extra, False]]


def _insert_missed_beats(times: Floats) -> tuple[Floats, Bools]:
    rr = np.diff(times)
    missed = np.flatnonzero(np.abs(rr / 2 / local_median(rr) - 1) < _REPAIR_TOLERANCE / 2)
    inserted = np.insert(np.zeros(len(times), bool), missed + 1, True)
    return np.insert(times, missed + 1, times[missed] + rr[missed] / 2), inserted


def _move_premature_beats(times: Floats) -> tuple[Floats, Bools]:
    rr = np.diff(times)
    usual = local_median(rr)[:-1]
    before = np.r_[rr[0], rr[:-2]]
    early, pause = rr[:-1], rr[1:]
    # Breathing shortens intervals gradually; an ectopic beat does so at once, and a pause follows.
    premature = (early < 0.82 * np.minimum(usual, before)) & (pause > 1.35 * early)
    premature &= np.abs((early + pause) / 2 / usual - 1) < _REPAIR_TOLERANCE
    moved = np.r_[False, _first_of_each_pair(premature), False]
    midway = np.r_[times[0], (times[:-2] + times[2:]) / 2, times[-1]]
    return np.where(moved, midway, times), moved


def _cover_epochs(times: Floats, measured: Bools, n_epochs: int) -> Floats:
    covered_s = np.r_[0, np.cumsum(np.diff(times) * measured)]
    at_edges = np.interp(np.arange(n_epochs + 1) * EPOCH_S, times, covered_s)
    return np.clip(np.diff(at_edges) / EPOCH_S, 0, 1)
