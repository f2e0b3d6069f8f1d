import json
from datetime import date, datetime, time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

from hypnobeat.domain.apnea import ApneaMinutes
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.io.text.clock import UNKNOWN_DAY
from hypnobeat.serving.summary import summarize
from hypnobeat.serving.wording import describe_night, format_ahi, format_minutes
from tests.serving.nights import make_prediction

STAGES = st.lists(st.integers(-1, 3), min_size=1, max_size=40)


@pytest.mark.parametrize(
    ("ahi", "classes"),
    [
        (4.9, ["none", "none", "mild-moderate"]),
        (5.0, ["mild", "moderate", "mild-moderate"]),
        (35.0, ["severe", "moderate", "severe"]),
    ],
)
def test_every_severity_scheme_is_given(ahi, classes):
    summary = summarize(make_prediction([1] * 4, ahi=ahi))
    schemes = summary["severity_schemes"]
    assert [schemes[name]["class"] for name in ("standard", "penzel", "romero")] == classes
    assert schemes["romero"]["probabilities"] == {"mild-moderate": 0.5, "severe": 0.5}
    assert (summary["ahi"], summary["ahi_interval"]) == (ahi, [ahi / 2, ahi * 2])
    assert (summary["severity"], summary["ahi_reason"]) == (classes[0], None)


def test_a_withheld_ahi_is_null_with_its_reason():
    summary = summarize(make_prediction([0] * 4, ahi=None))
    assert summary["ahi"] is summary["ahi_interval"] is summary["severity"] is None
    assert summary["ahi_reason"] == "there is under an hour of sleep"
    assert "not estimated: there is under an hour of sleep" in describe_night(summary)


def test_apnea_burden_splits_a_minute_between_its_stages():
    stages = [0, 0, 1, 3, 3, 3, 2, 2, 1, 1, 1]
    apnea = summarize(make_prediction(stages, minutes=[1, 1, 1, 0, -1, 0]))["apnea"]
    assert (apnea["apnea_min"], apnea["scored_min"]) == (3, 5)
    assert apnea["rem"] == {"apnea_min": 1.5, "scored_min": 1.5, "apnea_pct": 100}
    assert apnea["nrem"] == {"apnea_min": 0.5, "scored_min": 2, "apnea_pct": 25}


@pytest.mark.parametrize(
    ("day", "text"), [(date(2020, 5, 1), "2020-05-01T23:00:00"), (UNKNOWN_DAY, "23:00:00")]
)
def test_the_start_has_a_date_only_if_the_file_gave_one(day, text):
    prediction = make_prediction([1], start=datetime.combine(day, time(23)))
    assert summarize(prediction)["recording"]["start"] == text


@given(STAGES)
def test_any_night_gives_strict_json(stages):
    summary = summarize(make_prediction(stages))
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary


@pytest.mark.parametrize("scored_epochs", [150, 200, 260])
def test_agreement_equals_scikit_learns_with_no_label_as_wrong(scored_epochs):
    rng = np.random.default_rng(0)
    scored = rng.integers(-1, 4, 260)
    stages = np.where(rng.random(200) < 0.6, scored[:200], rng.integers(-1, 4, 200))
    prediction = make_prediction(stages, hypnogram=Hypnogram(scored[:scored_epochs]))
    scores = summarize(prediction)["agreement"]["stages"]
    known = np.flatnonzero(scored[: min(200, scored_epochs)] >= 0)
    truth, guess = scored[known], stages[known]
    three = np.array([0, 1, 1, 3, -1])
    assert scores["compared"] == len(known)
    assert scores["accuracy"] == pytest.approx((truth == guess).mean(), abs=1e-4)
    assert scores["kappa"] == pytest.approx(cohen_kappa_score(truth, guess), abs=1e-4)
    kappa3 = cohen_kappa_score(three[truth], three[guess])
    assert scores["kappa3"] == pytest.approx(kappa3, abs=1e-4)


def test_agreement_without_variety_or_overlap_is_null():
    labels = {"hypnogram": Hypnogram(np.ones(4, int)), "apnea": ApneaMinutes(np.array([-1, -1, 1]))}
    agreement = summarize(make_prediction([1] * 4, **labels))["agreement"]
    assert (agreement["stages"]["kappa"], agreement["apnea"]) == (None, None)


@pytest.mark.parametrize(("ahi", "text"), [(4.97, "4.9"), (5, "5.0"), (14.1, "14.1"), (None, "–")])
def test_a_shown_ahi_never_crosses_a_class_boundary(ahi, text):
    assert format_ahi(ahi) == text


@pytest.mark.parametrize(("minutes", "text"), [(0, "0 min"), (59.5, "1 h 00 min"), (None, "–")])
def test_minutes_read_as_hours_and_minutes(minutes, text):
    assert format_minutes(minutes) == text
