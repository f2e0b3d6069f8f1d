"""Intervals as an evenly sampled signal."""

import numpy as np

from hypnobeat.domain.arrays import Floats

MAX_BRIDGED_S = 5.0
_FADE_S = 10.0


def resample_rr_ms(times_s: Floats, rr_s: Floats, grid_s: Floats) -> Floats:
    """Return the intervals in ms at `grid_s`, by linear interpolation."""
    return 1000 * np.interp(grid_s, times_s, rr_s)


def weigh_coverage(times_s: Floats, grid_s: Floats) -> Floats:
    """Return 1 where there are beats and 0 in gaps of over 5 s and beyond both ends.

    The weight fades over 10 s beside a gap, because a step would leak power into every band.
    """
    last = np.r_[np.diff(times_s) > MAX_BRIDGED_S, True]
    first = np.r_[True, last[:-1]]
    stretch = np.cumsum(first) - 1
    from_edge_s = np.minimum(times_s - times_s[first][stretch], times_s[last][stretch] - times_s)
    return np.interp(grid_s, times_s, np.minimum(from_edge_s / _FADE_S, 1))
