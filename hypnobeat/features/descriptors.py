"""Level, spread, band powers and breathing of the tachogram around each epoch."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hypnobeat.domain.arrays import Floats
from hypnobeat.features.tachogram import RATE_HZ, SAMPLES_PER_EPOCH

_BREATHING_HZ = (0.13, 0.5)
# Window length in seconds: band edges in hertz. 0.014 to 0.036 Hz is the rhythm of apneas.
_BANDS_HZ = {
    30: (0.02, 0.08, 0.15, 0.3, 0.5),
    60: (0.01, 0.04, 0.07, 0.11, 0.15, 0.22, 0.3, 0.4, 0.6),
    120: (0.005, 0.014, 0.036, 0.07, 0.15, 0.4, 0.6),
    300: (0.002, 0.008, 0.014, 0.022, 0.036, 0.06, 0.15),
}
# Floors near the timing noise of a 100 Hz ECG, so that finer clocks tell the models nothing.
_POWER_FLOOR = 3e-7
_SPREAD_FLOOR = 1e-3


def describe_tachogram(log_rr: Floats) -> dict[str, Floats]:
    """Return the descriptors of a tachogram without gaps, one value per epoch."""
    columns = _describe_shape(log_rr)
    for window_s, edges_hz in _BANDS_HZ.items():
        frequencies_hz, power = compute_spectrogram(log_rr, window_s, edges_hz[-1])
        band = np.digitize(frequencies_hz, edges_hz) - 1
        in_bands = power @ (band[:, None] == np.arange(len(edges_hz) - 1)).astype(np.float32)
        for low_hz, values in zip(edges_hz, np.log(in_bands + _POWER_FLOOR).T, strict=False):
            columns[f"power_{window_s}s_{low_hz * 1000:.0f}mhz"] = values
        if edges_hz[-1] >= _BREATHING_HZ[1]:
            for name, values in _describe_breathing(frequencies_hz, power).items():
                columns[f"breath_{name}_{window_s}s"] = values
    centre = columns["breath_rate_30s"]
    columns["breath_rate_change"] = np.log(np.abs(np.diff(centre, prepend=centre[:1])) + 3e-3)
    return columns


def _describe_shape(log_rr: Floats) -> dict[str, Floats]:
    level = log_rr.mean(axis=1)
    ordered = np.sort(log_rr, axis=1)
    median = ordered[:, 32]
    steps = np.diff(log_rr, axis=1)
    step_sizes = np.sort(np.abs(steps), axis=1)
    spreads = {
        "sd": log_rr.std(axis=1),
        "quartile_range": ordered[:, 48] - ordered[:, 16],
        "surge": median - ordered[:, 0],
        "slowing": ordered[:, -1] - median,
        "step_rms": np.sqrt((steps * steps).mean(axis=1)),
        "step_median": step_sizes[:, 31],
        "step_max": step_sizes[:, -1],
    }
    return {
        "level": level,
        "fastest": ordered[:, 2],
        "slowest": ordered[:, -3],
        "slope": np.arcsinh(30 * (log_rr[:, 32:].mean(axis=1) - log_rr[:, :32].mean(axis=1))),
        "rising_share": np.tanh(steps * 500).mean(axis=1),
        **{name: np.log(spread + _SPREAD_FLOOR) for name, spread in spreads.items()},
    }


@cache
def _fourier_basis(length: int, rate_hz: float, top_hz: float) -> tuple[Floats, Floats]:
    """Return frequencies, and the matrix that demeans, tapers and transforms a window."""
    cycles = np.arange(1, int(top_hz * length / rate_hz) + 1)
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    angles = 2 * np.pi * np.outer(np.arange(length), cycles) / length
    basis = np.c_[np.cos(angles), np.sin(angles)] * taper[:, None]
    basis -= np.outer(taper, basis.sum(axis=0)) / taper.sum()
    basis *= np.sqrt(2 / length / (taper @ taper))
    return (cycles * rate_hz / length).astype(np.float32), basis.astype(np.float32)


def compute_spectrogram(log_rr: Floats, window_s: int, top_hz: float) -> tuple[Floats, Floats]:
    """Return frequencies, and the variance in each for a window centred on each epoch."""
    length = round(window_s * RATE_HZ)
    padded = np.pad(log_rr.ravel(), (length - SAMPLES_PER_EPOCH) // 2, mode="reflect")
    windows = np.ascontiguousarray(sliding_window_view(padded, length)[::SAMPLES_PER_EPOCH])
    frequencies_hz, basis = _fourier_basis(length, RATE_HZ, top_hz)
    squares = np.square(windows @ basis)
    return frequencies_hz, squares[:, : len(frequencies_hz)] + squares[:, len(frequencies_hz) :]


def _describe_breathing(frequencies_hz: Floats, power: Floats) -> dict[str, Floats]:
    inside = (frequencies_hz >= _BREATHING_HZ[0]) & (frequencies_hz <= _BREATHING_HZ[1])
    frequencies_hz = frequencies_hz[inside]
    # Tilted, so that the flank of slower rhythms is not taken for the breathing peak.
    shares = (power[:, inside] + np.float32(1e-9)) * frequencies_hz**1.5
    shares /= shares.sum(axis=1, keepdims=True)
    sharpened = shares**2 / (shares**2).sum(axis=1, keepdims=True)
    rate_hz = sharpened @ frequencies_hz
    return {
        "rate": rate_hz,
        "peak": (shares[:, :-2] + shares[:, 1:-1] + shares[:, 2:]).max(axis=1),
        "entropy": -(shares * np.log(shares)).sum(axis=1),
        "width": np.log((shares * np.abs(frequencies_hz - rate_hz[:, None])).sum(axis=1) + 5e-3),
    }
