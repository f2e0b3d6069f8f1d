"""The tachogram: log RR on an even grid, one row per epoch."""

import numpy as np

from hypnobeat.domain.arrays import Bools, Floats
from hypnobeat.domain.constants import EPOCH_S
from hypnobeat.domain.signals import Intervals

SAMPLES_PER_EPOCH = 64
RATE_HZ = SAMPLES_PER_EPOCH / EPOCH_S
_MAX_BRIDGED_S = 5.0


def sample_tachogram(intervals: Intervals) -> Floats:
    """Return log(RR / 1 s), shaped (epochs, 64); NaN where beats are over 5 s apart."""
    grid_s = (np.arange(intervals.n_epochs * SAMPLES_PER_EPOCH) + 0.5) / RATE_HZ
    log_rr = np.full(len(grid_s), np.nan, np.float32)
    if len(intervals):
        times_s = intervals.times_s
        edges_s = np.r_[0.0, times_s, intervals.n_epochs * EPOCH_S]
        bridged = np.diff(edges_s)[np.searchsorted(times_s, grid_s)] <= _MAX_BRIDGED_S
        log_rr[bridged] = np.interp(grid_s[bridged], times_s, np.log(intervals.rr_s))
    return log_rr.reshape(-1, SAMPLES_PER_EPOCH)


def extract_tachogram(intervals: Intervals) -> dict[str, Floats]:
    """Return the tachogram as the columns `log_rr_00` to `log_rr_63`."""
    columns = sample_tachogram(intervals).T
    return {f"log_rr_{index:02d}": column for index, column in enumerate(columns)}


def fill_gaps(tachogram: Floats) -> tuple[Floats, Bools]:
    """Return the tachogram with straight lines across its gaps, and where it was measured."""
    measured = np.isfinite(tachogram)
    filled = np.where(measured, tachogram, np.float32(0))
    known, missing = np.flatnonzero(measured), np.flatnonzero(~measured)
    if len(known) and len(missing):
        filled.flat[missing] = np.interp(missing, known, filled.ravel()[known])
    return filled, measured
