"""The sleeper's own baseline, taken from the most restful hours of the recording.

Scaling by the whole recording would let hours of wake shift every feature of the sleep.
"""

import numpy as np

from hypnobeat.domain.arrays import Bools, Floats

_REST_EPOCHS = 720
_DAY_EPOCHS = 2880
_NIGHTS_APART_EPOCHS = 720


def smooth(values: Floats, width: int, weights: Bools) -> Floats:
    """Return the centred mean over an odd number of rows, of those that `weights` marks."""
    index = np.arange(len(values))
    first, stop = np.maximum(index - width // 2, 0), np.minimum(index + width // 2 + 1, len(index))
    counted = weights.reshape(-1, *[1] * (values.ndim - 1))

    def total(rows: Floats | Bools) -> Floats:
        sums = np.zeros((len(rows) + 1, *rows.shape[1:]))
        np.cumsum(rows, axis=0, out=sums[1:])
        return sums[stop] - sums[first]

    counts = total(counted)
    means = total(np.where(counted, values, 0)) / np.maximum(counts, 1)
    return np.where(counts > 0, means, values).astype(np.float32)


def find_rest(level: Floats, usable: Bools) -> Bools:
    """Mark the six hours a day with the slowest heart, or every epoch if none is usable."""
    if not usable.any():
        return ~usable
    slowness = smooth(level, 61, usable)
    count = _REST_EPOCHS * max(1, round(len(level) / _DAY_EPOCHS))
    return usable & (slowness >= np.sort(slowness[usable])[-count:][0])


def count_rest_hours(rest: Bools) -> Floats:
    """Return the hours of rest so far this night: a clock that waits while the person is up."""
    epochs = np.cumsum(rest.astype(int))
    resting = np.flatnonzero(rest)
    for start in resting[1:][np.diff(resting) > _NIGHTS_APART_EPOCHS]:
        epochs[start:] -= epochs[start] - 1
    return (np.minimum(epochs, _REST_EPOCHS) / 120).astype(np.float32)


def find_baseline(values: Floats, rest: Bools) -> tuple[Floats, Floats]:
    """Return each column's median and 10 to 90 % range at rest."""
    ordered = np.sort(np.ascontiguousarray(values[rest].T), axis=1)
    low, median, high = (ordered[:, int(q * ordered.shape[1])] for q in (0.1, 0.5, 0.9))
    return median, high - low + np.float32(1e-3)
