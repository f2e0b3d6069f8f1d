"""MANOVA and Bonferroni tests of one vector per subject and stage.

A subject's vectors are not independent. So stage is tested within subjects, and severity on one
vector per subject.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.multivariate.multivariate_ols import multivariate_stats

from hypnobeat.domain.arrays import Floats
from hypnobeat.domain.hypnogram import STAGE_NAMES
from hypnobeat.studies.statistics import (
    MIN_SUBJECTS,
    NO_VARIATION,
    TOO_FEW,
    compare_groups,
    compare_paired,
    pick,
)


def run_manova(
    vectors: pd.DataFrame, measures: Sequence[str], classes: Sequence[str]
) -> list[dict]:
    """Return Wilks' test of stage, of severity among `classes`, and of their interaction."""
    staged = _keep_repeated(keep_large_classes(vectors, "stage"))
    graded = keep_large_classes(vectors[vectors["severity"].isin(classes)], "severity")
    crossed = _keep_repeated(keep_large_classes(graded, "stage"))
    crossed = crossed.assign(cell=crossed["stage"] + crossed["severity"])
    return [
        {"effect": "stage"} | _test_effect(staged, measures, "subject", "stage"),
        {"effect": "severity"}
        | _test_effect(level_subjects(graded, measures).assign(all=0), measures, "all", "severity"),
        {"effect": "stage × severity"}
        | _test_effect(crossed, measures, "subject", "cell", "stage"),
    ]


def run_bonferroni(
    vectors: pd.DataFrame, measures: Sequence[str], classes: Sequence[str]
) -> pd.DataFrame:
    """Return t-tests of each pair of stages and of `classes`, corrected within each measure."""
    levels = level_subjects(vectors[vectors["severity"].isin(classes)], measures)
    rows = []
    for measure in measures:
        by_stage = {stage: pick(vectors, measure, stage=stage) for stage in STAGE_NAMES}
        by_class = {name: pick(levels, measure, severity=name) for name in classes}
        rows += [
            {"effect": "stage", "measure": measure, "first": first, "second": second}
            | compare_paired(by_stage[first], by_stage[second], "paired t")
            for first, second in combinations(STAGE_NAMES, 2)
        ] + [
            {"effect": "severity", "measure": measure, "first": first, "second": second}
            | compare_groups(by_class[first], by_class[second], "Welch t")
            for first, second in combinations(classes, 2)
        ]
    tests = pd.DataFrame(rows)
    made = tests.groupby(["effect", "measure"])["p"].transform("count")
    tests.insert(len(tests.columns) - 1, "p_bonferroni", np.minimum(tests["p"] * made, 1))
    return tests


def level_subjects(vectors: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Return each subject's mean over stages, adjusted for the stages that they lack."""
    values = vectors[list(measures)]
    adjusted = values - values.groupby(vectors["stage"]).transform("mean") + values.mean()
    return adjusted.groupby([vectors["subject"], vectors["severity"]]).mean().reset_index()


def keep_large_classes(table: pd.DataFrame, column: str, least: int = MIN_SUBJECTS) -> pd.DataFrame:
    return table[table.groupby(column)["subject"].transform("nunique") >= least]


def _keep_repeated(vectors: pd.DataFrame) -> pd.DataFrame:
    return vectors[vectors["subject"].duplicated(keep=False)]


def _test_effect(
    table: pd.DataFrame, measures: Sequence[str], block: str, effect: str, given: str | None = None
) -> dict[str, Any]:
    """Test the column `effect`, once the columns `block` and `given` are allowed for."""
    row: dict[str, Any] = {"subjects": table["subject"].nunique()}
    row |= dict.fromkeys(("wilks_lambda", "f", "df_effect", "df_error", "p"), np.nan)
    if table[effect].nunique() < 2:
        return row | {"note": TOO_FEW}
    error, rank = _fit(table, measures, block, effect)
    total, given_rank = _fit(table, measures, block, given or block)
    df_effect, df_error = rank - given_rank, len(table) - table[block].nunique() - rank
    if df_effect < 1 or df_error <= len(measures):
        return row | {"note": TOO_FEW}
    scale = np.sqrt(np.outer(np.diag(total), np.diag(total)))
    if not scale.all() or np.linalg.matrix_rank(error / scale) < len(measures):
        return row | {"note": NO_VARIATION}
    roots = np.linalg.eigvals(np.linalg.solve(total / scale, (total - error) / scale)).real
    wilks = multivariate_stats(np.sort(roots), len(measures), df_effect, df_error).iloc[0]
    names = {"wilks_lambda": "Value", "f": "F Value", "df_effect": "Num DF", "df_error": "Den DF"}
    row |= {ours: float(wilks[theirs]) for ours, theirs in names.items()}
    return row | {"p": float(wilks["Pr > F"]), "note": ""}


def _fit(
    table: pd.DataFrame, measures: Sequence[str], block: str, factor: str
) -> tuple[Floats, int]:
    """Return the residual cross products after `block` and `factor`, and the factor's rank."""

    # Centring within blocks equals a dummy column for each, without a matrix of that size.
    def centre(values: pd.DataFrame) -> Floats:
        return (values - values.groupby(table[block]).transform("mean")).to_numpy()

    values = centre(table[list(measures)])
    design = centre(pd.get_dummies(table[factor], dtype=float))
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-9)
    residuals = values - design @ coefficients
    return residuals.T @ residuals, int(rank)
