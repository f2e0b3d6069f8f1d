"""R-peak detection."""

import numpy as np

from hypnobeat.domain.signals import Beats, Ecg


def detect_beats(ecg: Ecg, source: str | None = None) -> Beats:
    """Return the times of the steepest deflections of a clean ECG."""
    samples = np.nan_to_num(np.asarray(ecg.samples[:], np.float32))
    lag = max(round(0.02 * ecg.rate_hz), 1)
    size = np.abs(2 * samples[lag:-lag] - samples[: -2 * lag] - samples[2 * lag :])
    high = size > 0.7 * np.percentile(size, 99.5)
    peaks = np.flatnonzero(high[1:-1] & (size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]))
    times_s = (peaks + 1 + lag) / ecg.rate_hz
    return Beats(times_s[np.diff(times_s, prepend=-1) > 0.25], ecg.duration_s)
