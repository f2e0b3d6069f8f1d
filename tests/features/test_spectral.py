import numpy as np
import pytest
from scipy import signal

from hypnobeat.features.spectral import RATE_HZ, estimate_density, extract_spectral
from tests.features.series import interpolation_gain, make_intervals, modulate


@pytest.mark.parametrize(("band", "hz"), [("vlf", 0.021), ("lf", 0.1), ("hf", 0.257)])
def test_a_sinusoid_puts_half_its_squared_amplitude_in_its_own_band(band, hz):
    features = extract_spectral(make_intervals(modulate([(hz, 20)])))
    expected = 20**2 / 2 * interpolation_gain(hz, 0.5)
    np.testing.assert_allclose(features[band][5:-6], expected, rtol=0.01)
    for other in {"vlf", "lf", "hf"} - {band}:
        assert features[other][5:-6].max() < 0.002 * expected


def test_lf_hf_is_the_ratio_of_two_tones_powers():
    features = extract_spectral(make_intervals(modulate([(0.1, 20), (0.25, 10)])))
    expected = 4 * interpolation_gain(0.1, 0.5) / interpolation_gain(0.25, 0.5)
    np.testing.assert_allclose(features["lf_hf"][5:-6], expected, rtol=0.02)


def test_the_density_equals_scipys_periodogram():
    segments = np.random.default_rng(0).normal(900, 30, (3, 1024))
    _, expected = signal.periodogram(segments, RATE_HZ, "hann")
    # The lowest two bins depend on whether the mean is taken before or after tapering.
    np.testing.assert_allclose(estimate_density(segments)[:, 2:], expected[:, 2:], rtol=1e-6)


def test_power_holds_at_the_ends_and_beside_a_gap():
    rr_s = modulate([(0.1, 20)])
    times_s = np.cumsum(rr_s)
    intervals = make_intervals(rr_s, keep=(times_s < 600) | (times_s > 900))
    lf = extract_spectral(intervals)["lf"][intervals.usable]
    np.testing.assert_allclose(lf, 200 * interpolation_gain(0.1, 0.5), rtol=0.03)


def test_the_window_is_centred_on_the_epoch():
    rr_s = modulate([(0.1, 20)])
    rr_s[np.abs(np.cumsum(rr_s) - 915) > 45] = 0.5
    lf = extract_spectral(make_intervals(rr_s))["lf"]
    assert np.nanargmax(lf) == 30
    # Out here, each second that the window is off centre changes the ratio by about 10 %.
    assert lf[27] == pytest.approx(lf[33], rel=0.1)
