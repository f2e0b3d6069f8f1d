"""Tests and summaries whose sample is subjects."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from hypnobeat.domain.hypnogram import STAGE_NAMES

# With fewer, a two-sided signed-rank test cannot reach p < 0.05 whatever the data.
MIN_SUBJECTS = 6
TOO_FEW = "too few subjects"
NO_VARIATION = "no variation to test"


def pick(table: pd.DataFrame, column: str, **where: Any) -> pd.Series:
    """Return `column` by subject, from the rows that match `where` and have a value."""
    matches = np.ones(len(table), bool)
    for name, value in where.items():
        matches &= (table[name] == value).to_numpy()
    return table[matches].set_index("subject")[column].dropna().astype(float)


def compare_paired(
    first: pd.Series, second: pd.Series, test: Literal["Wilcoxon", "paired t"] = "Wilcoxon"
) -> dict[str, Any]:
    """Test two conditions on the subjects who have both."""
    first, second = first.align(second, join="inner")
    differences = first - second
    varies = differences.abs().max() > 0 if test == "Wilcoxon" else differences.std() > 1e-12
    function = stats.wilcoxon if test == "Wilcoxon" else stats.ttest_rel
    return _compare(first, second, test, function, varies)


def compare_groups(
    first: pd.Series, second: pd.Series, test: Literal["Mann-Whitney", "Welch t"] = "Mann-Whitney"
) -> dict[str, Any]:
    """Test two groups of different subjects."""
    function = stats.mannwhitneyu if test == "Mann-Whitney" else _welch
    return _compare(first, second, test, function, max(first.std(), second.std()) > 1e-12)


def summarise(table: pd.DataFrame, by: Sequence[str], measures: Sequence[str]) -> pd.DataFrame:
    """Return the count, mean, SD and standard error of each measure over a table's subjects."""
    values = table.melt(list(by), list(measures), "measure").astype({"value": float})
    groups = values.groupby(["measure", *by], sort=False)["value"]
    summary = groups.agg(subjects="count", mean="mean", sd="std", se="sem").reset_index()
    return summary[summary["subjects"] > 0].reset_index(drop=True)


def pool_nights(
    table: pd.DataFrame, by: Sequence[str], measures: Sequence[str], weight: str
) -> pd.DataFrame:
    """Return one row per subject and `by`: the sum of `weight`, and the means weighted by it."""
    keys = [table[name] for name in ("subject", *by)]
    values = table[list(measures)].astype(float)
    sums = values.mul(table[weight], axis=0).groupby(keys, sort=False).sum()
    weights = values.notna().mul(table[weight], axis=0).groupby(keys, sort=False).sum()
    pooled = sums / weights.where(weights > 0)
    pooled.insert(0, weight, table[weight].groupby(keys, sort=False).sum())
    return pooled.reset_index()


def drop_untestable(tests: pd.DataFrame) -> pd.DataFrame:
    """Return the rows worth showing: those with subjects on both sides, or else one plain note."""
    shown = tests[(tests["n_first"] > 0) & (tests["n_second"] > 0)]
    return shown if len(shown) else pd.DataFrame({"note": ["One side has no subjects: no test."]})


def sort_by_stage(table: pd.DataFrame, *first: str) -> pd.DataFrame:
    """Return the rows in the order wake, light, deep, REM, within the columns `first`."""
    ranks = table["stage"].map({stage: rank for rank, stage in enumerate(("all", *STAGE_NAMES))})
    return (
        table.assign(rank=ranks).sort_values([*first, "rank"], kind="stable").drop(columns="rank")
    )


def _welch(first: pd.Series, second: pd.Series) -> Any:
    return stats.ttest_ind(first, second, equal_var=False)


def _compare(
    first: pd.Series, second: pd.Series, test: str, function: Any, varies: bool
) -> dict[str, Any]:
    note = (
        TOO_FEW if min(len(first), len(second)) < MIN_SUBJECTS else "" if varies else NO_VARIATION
    )
    return {
        "n_first": len(first),
        "n_second": len(second),
        "mean_first": first.mean(),
        "mean_second": second.mean(),
        "test": test,
        "p": np.nan if note else float(function(first, second).pvalue),
        "note": note,
    }
