import numpy as np
import pytest

from hypnobeat.features.dfa import RANGES_BEATS, WINDOWS_S, extract_dfa, space_scales
from tests.features.series import make_intervals, power_law_noise


@pytest.mark.parametrize("alpha", [0.5, 0.85, 1.2])
def test_noise_of_known_exponent_gives_that_exponent(alpha):
    features = extract_dfa(make_intervals(0.9 + 0.03 * power_law_noise(alpha, 60_000)))
    # DFA2 is known to read a little high on its shortest scales.
    assert np.nanmean(features["alpha1"]) == pytest.approx(alpha, abs=0.06)
    assert np.nanmean(features["alpha2"]) == pytest.approx(alpha, abs=0.04)


@pytest.mark.parametrize(("name", "ends"), [("alpha1", (10, 40)), ("alpha2", (70, 300))])
def test_scales_span_the_papers_range(name, ends):
    assert tuple(space_scales(*RANGES_BEATS[name])[[0, -1]]) == ends


@pytest.mark.parametrize("name", ["alpha1", "alpha2"])
def test_an_epoch_equals_polyfit_on_the_segments_in_its_centred_window(name):
    intervals = make_intervals(0.9 + 0.03 * power_law_noise(0.9, 3000))
    inside = np.abs(intervals.times_s - 45.5 * 30) <= WINDOWS_S[name] / 2
    profile, scales, squares = np.cumsum(intervals.rr_s), space_scales(*RANGES_BEATS[name]), []
    for scale in scales:
        starts = [s for s in range(0, 3000 - scale, scale // 2) if inside[s : s + scale].all()]
        segments = np.array([profile[start : start + scale] for start in starts])
        squares.append(np.polyfit(np.arange(scale), segments.T, 2, full=True)[1].mean() / scale)
    expected = np.polyfit(np.log(scales), np.log(squares) / 2, 1)[0]
    assert extract_dfa(intervals)[name][45] == pytest.approx(expected, abs=1e-6)


def test_a_linear_drift_of_the_intervals_changes_nothing():
    rr_s = 0.9 + 0.03 * power_law_noise(0.5, 20_000)
    plain = extract_dfa(make_intervals(rr_s))["alpha2"]
    drifting = extract_dfa(make_intervals(rr_s + np.linspace(-0.3, 0.3, len(rr_s))))["alpha2"]
    assert np.nanmean(drifting) == pytest.approx(np.nanmean(plain), abs=0.02)
