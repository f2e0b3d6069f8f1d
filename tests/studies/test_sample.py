import numpy as np
import pandas as pd
import pytest

from hypnobeat.domain.apnea import SEVERITY_SCHEMES
from hypnobeat.domain.night import Night
from hypnobeat.domain.signals import Beats
from hypnobeat.studies.fluctuation import GROUPS
from hypnobeat.studies.sample import Sample
from hypnobeat.studies.statistics import compare_groups, compare_paired, pool_nights

BEATS = Beats(np.empty(0), 0.0)
PENZEL = SEVERITY_SCHEMES["penzel"]


@pytest.mark.parametrize(
    ("group", "ahi", "scheme", "expected"),
    [
        ("Control", None, PENZEL, "none"),
        ("apnea", None, PENZEL, "unknown"),
        ("apnea", None, GROUPS, "patient"),
        ("control", 50, PENZEL, "severe"),
        ("athlete", None, GROUPS, "unknown"),
    ],
)
def test_a_group_stands_in_for_the_ahi_only_where_it_settles_the_class(
    group, ahi, scheme, expected
):
    night = Night("night", BEATS, ahi=ahi, attributes={"group": group})
    assert Sample([night]).classify(scheme).tolist() == [expected]


def test_a_subject_has_one_class_and_belongs_to_one_cohort():
    rows = [("a", 30), ("a", 60), ("b", 2)]
    sample = Sample([Night("n", BEATS, subject="1", cohort=c, ahi=ahi) for c, ahi in rows])
    assert sample.classify(PENZEL).to_dict() == {"a/1": "severe", "b/1": "none"}


@pytest.mark.parametrize(
    ("cohorts", "warned"), [("aaaabbbb", True), ("abababab", False), ("aaaaaaaa", False)]
)
def test_severity_that_follows_the_cohort_is_warned_of(cohorts, warned):
    sample = Sample(
        [Night(str(i), BEATS, cohort=c, ahi=50 * (i > 3)) for i, c in enumerate(cohorts)]
    )
    assert ("confounded" in " ".join(sample.warn_about(sample.classify(PENZEL)))) is warned


def test_nights_are_pooled_by_weight_over_the_values_that_exist():
    table = pd.DataFrame({"subject": "s", "w": [1, 3, 4], "x": [10, 20, np.nan]})
    assert pool_nights(table, [], ["x"], "w").iloc[0].tolist() == ["s", 8, 17.5]


@pytest.mark.parametrize("compare", [compare_groups, compare_paired])
@pytest.mark.parametrize(
    ("values", "note"), [(range(5), "too few subjects"), ([1] * 8, "no variation to test")]
)
def test_a_test_that_cannot_be_made_gives_a_note(compare, values, note):
    result = compare(pd.Series(values, dtype=float), pd.Series(values, dtype=float))
    assert np.isnan(result["p"])
    assert result["note"] == note


def test_warnings_from_reading_are_not_lost():
    warned, plain = Night("a", BEATS, warnings=("The file is cut short.",)), Night("b", BEATS)
    assert Sample([warned]).note_warnings() == ["The file is cut short."]
    assert Sample([warned, plain]).note_warnings()[0].startswith("1 of 2 nights have warnings")
    assert Sample([warned, plain]).list_nights()["warnings"].tolist() == [*warned.warnings, ""]
