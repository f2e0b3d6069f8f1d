"""How fast the heart rate's slow swings follow each other: in apnea, one swing is one event."""

from hypnobeat.domain.arrays import Floats
from hypnobeat.features.descriptors import compute_spectrogram
from hypnobeat.features.tachogram import fill_gaps

_WINDOW_S = 300
_BAND_HZ = (0.009, 0.05)


def measure_cycle_rate(tachogram: Floats) -> Floats:
    """Return, per epoch, the dominant frequency in hertz among cycles of 20 to 110 s."""
    frequencies_hz, power = compute_spectrogram(fill_gaps(tachogram)[0], _WINDOW_S, _BAND_HZ[1])
    inside = frequencies_hz >= _BAND_HZ[0]
    weights = (power[:, inside].astype(float) * frequencies_hz[inside] + 1e-15) ** 2
    return weights @ frequencies_hz[inside] / weights.sum(axis=1)
