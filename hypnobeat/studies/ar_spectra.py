"""Beat-by-beat spectra of the time-varying autoregressive model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hypnobeat.domain.arrays import Floats
from hypnobeat.domain.constants import EPOCH_S
from hypnobeat.domain.signals import Intervals
from hypnobeat.features.autoregression import FORGETTING, ORDER, ArModels, track_models
from hypnobeat.features.pole import HF_BAND_HZ, choose_hf_pole
from hypnobeat.features.spectral import divide_powers
from hypnobeat.features.time import divide
from hypnobeat.studies.settings import require_range

BANDS_HZ = {"lf": (0.02, 0.15), "hf": HF_BAND_HZ}
MEASURES = ("mean_rr", "total_power", "lf", "hf", "lf_hf", "hf_pole_modulus", "hf_pole_angle")


@dataclass(frozen=True)
class ModelSettings:
    """The order of the model, and the forgetting factor of its recursive least squares."""

    order: int = ORDER
    forgetting: float = FORGETTING

    def __post_init__(self) -> None:
        require_range(self, order=(2, 30), forgetting=(0.9, 0.9999))


def measure_beats(intervals: Intervals, settings: ModelSettings) -> dict[str, Floats]:
    """Return the interval (ms), powers (ms²) and HF pole at every beat; NaN without a model.

    The model gives the spectrum's shape. Its total is the weighted variance of the intervals,
    because the model's own is unbounded for a pole that strays onto the unit circle.
    """
    found = {name: np.full(len(intervals), np.nan) for name in MEASURES}
    found["mean_rr"] = 1000 * intervals.rr_s
    for models, poles in _track_poles(intervals, settings):
        total_ms2 = 1e6 * models.variance_s2
        found["total_power"][models.beats] = total_ms2
        for band, share in share_power(poles, models.mean_rr_s).items():
            found[band][models.beats] = total_ms2 * share
        modulus, angle_hz = choose_hf_pole(poles, models.mean_rr_s)
        found["hf_pole_modulus"][models.beats] = modulus
        found["hf_pole_angle"][models.beats] = angle_hz
    found["lf_hf"] = divide_powers(found["lf"], found["hf"])
    return found


def measure_spectrogram(
    intervals: Intervals, frequencies_hz: Floats, settings: ModelSettings
) -> Floats:
    """Return each epoch's mean beat spectrum in ms²/Hz; NaN above half the heart rate."""
    sums, counts = np.zeros((2, intervals.n_epochs, len(frequencies_hz)))
    for models, poles in _track_poles(intervals, settings):
        angles = math.tau * np.outer(models.mean_rr_s, frequencies_hz)
        turns, response = np.exp(-1j * angles), np.ones(angles.shape, complex)
        for pole in poles.T:
            response *= 1 - pole[:, None] * turns
        gain = divide(1e6 * models.variance_s2, _split_variance(poles).sum(axis=1).real)
        density = divide((2 * models.mean_rr_s * gain)[:, None], np.abs(response) ** 2)
        known = (angles <= math.pi) & ~np.isnan(density)
        epochs = np.minimum(intervals.times_s[models.beats] // EPOCH_S, len(sums) - 1).astype(int)
        np.add.at(sums, epochs, np.where(known, density, 0))
        np.add.at(counts, epochs, known.astype(float))
    return divide(sums, counts * intervals.usable[:, None])


def share_power(poles: np.ndarray, mean_rr_s: Floats) -> dict[str, Floats]:
    """Return each band's share of the variance, by integrating the spectrum in closed form.

    A frequency grid would miss the narrow peak of a pole near the unit circle.
    """
    parts = _split_variance(poles)

    def integrate_to(frequency_hz: float) -> Floats:
        angle = np.minimum(math.tau * frequency_hz * mean_rr_s, math.pi)[:, None]
        # The poles come in conjugate pairs, so one logarithm stands for both of a pair's.
        terms = angle + 2j * np.log(1 - poles * np.exp(1j * angle))
        return (parts * terms).sum(axis=1).real / math.pi

    total = parts.sum(axis=1).real
    below = {hz: integrate_to(hz) for hz in {hz for band in BANDS_HZ.values() for hz in band}}
    return {
        band: np.clip(divide(below[high] - below[low], total), 0, 1)
        for band, (low, high) in BANDS_HZ.items()
    }


def _split_variance(poles: np.ndarray) -> np.ndarray:
    """Return each pole's part of the variance for unit noise: the residues of the spectrum."""
    order = poles.shape[1]
    own, others = poles[:, :, None], poles[:, None, :]
    factors = ((own - others + np.eye(order)) * (1 - own * others)).prod(axis=2)
    # Poles that coincide exactly have no residue of this form; that beat gets no spectrum.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factors == 0, np.nan, poles ** (order - 1) / factors)


def _track_poles(
    intervals: Intervals, settings: ModelSettings
) -> Iterator[tuple[ArModels, np.ndarray]]:
    beats = np.arange(len(intervals))
    for models in track_models(intervals, beats, settings.order, settings.forgetting):
        yield models, models.find_poles()
