import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hypnobeat.domain.apnea import ApneaMinutes
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.models.severity import AhiModel, measure_burden
from tests.features.test_context import tone

MODEL = AhiModel(0.0, (1.0, 0.0), 1.0)


def test_burden_counts_minutes_and_cycles_per_hour_of_sleep_only():
    hypnogram = Hypnogram(np.repeat([0, 1, 3, 0], 20))
    apnea = ApneaMinutes(np.zeros(40, int), np.repeat([1.0, 1.0, 0.0, 1.0], 10))
    burden = measure_burden(hypnogram, apnea, tone(1 / 40, epochs=80))
    assert burden**2 == pytest.approx([30, 45], rel=0.02)


def test_the_interval_is_even_about_the_root():
    estimate = MODEL.estimate(np.array([5.0, 0.0]))
    assert (estimate.ahi, estimate.interval, estimate.severity()) == (25, (16, 36), "moderate")


def test_a_cut_at_the_intervals_end_leaves_five_percent_beyond_it():
    estimate = MODEL.estimate(np.array([np.sqrt(30) - 1, 0.0]))
    assert estimate.class_probabilities["romero"]["severe"] == pytest.approx(0.05)


@given(st.floats(-5, 15))
def test_class_probabilities_sum_to_one_and_the_interval_holds_the_estimate(root):
    estimate = MODEL.estimate(np.array([root, 0.0]))
    assert 0 <= estimate.interval[0] <= estimate.ahi <= estimate.interval[1]
    for shares in estimate.class_probabilities.values():
        assert sum(shares.values()) == pytest.approx(1)
        assert min(shares.values()) >= 0
