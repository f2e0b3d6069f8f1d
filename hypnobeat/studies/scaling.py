"""Where a fluctuation function changes its slope."""

from functools import lru_cache

import numpy as np

from hypnobeat.domain.arrays import Floats, Ints
from hypnobeat.features.dfa import measure_residuals

MIN_SLOPE_DROP = 0.2
# Below this, breathing bends F in every stage.
_SHORTEST_BEATS = 10


def find_crossover(scales: Ints, fluctuations_s: Floats, order: int) -> dict[str, float]:
    """Fit two joined lines to log F and return their slopes and the scale where they meet.

    DFA bends on its shortest scales even for white noise, more so at higher orders; that bend is
    divided out first. The crossover is sought from 15 beats to half the longest scale, and is NaN
    unless the slope falls there by at least 0.2.
    """
    found = dict.fromkeys(("crossover_beats", "slope_below", "slope_above"), np.nan)
    fitted = scales >= _SHORTEST_BEATS
    scales, fluctuations_s = scales[fitted], fluctuations_s[fitted]
    if not (fluctuations_s > 0).all():
        return found
    white = [expect_white_noise(int(scale), order) for scale in scales]
    x, y = np.log(scales), np.log(fluctuations_s * np.sqrt(scales) / white)
    knees = np.linspace(np.log(1.5 * _SHORTEST_BEATS), np.log(scales[-1] / 2), 60)[:, None]
    legs = np.broadcast_arrays(1.0, np.minimum(x - knees, 0), np.maximum(x - knees, 0))
    designs = np.stack(legs, axis=-1)
    fits = np.linalg.pinv(designs) @ y
    best = np.argmin(((np.einsum("kij,kj->ki", designs, fits) - y) ** 2).sum(axis=1))
    found["slope_below"], found["slope_above"] = fits[best, 1:]
    if found["slope_below"] - found["slope_above"] >= MIN_SLOPE_DROP:
        found["crossover_beats"] = np.exp(knees[best, 0])
    return found


@lru_cache(maxsize=512)
def expect_white_noise(scale: int, order: int) -> float:
    """Return the exact root of the expected F² of uncorrelated intervals of unit variance."""
    # Each interval adds one step to the profile, and independent steps add their squares.
    steps = np.triu(np.ones((scale, scale)))
    return float(np.sqrt(measure_residuals(steps, order).sum()))
