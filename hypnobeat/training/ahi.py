"""Fit the AHI's regression and interval, and measure them on held-out subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_val_predict

from hypnobeat.domain.apnea import SEVERITY_SCHEMES, AhiEstimate, ApneaMinutes
from hypnobeat.domain.arrays import Floats
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.features.examples import Example
from hypnobeat.models.bundle import MIN_SLEEP_FOR_AHI_H, count_sleep_hours
from hypnobeat.models.severity import AhiModel, measure_burden
from hypnobeat.training.folds import Folds, list_folds
from hypnobeat.training.metrics import Estimate, resample_subjects, summarise

MIN_SUBJECTS = 5
_COVERAGE = 0.9
_SMALLEST_MARGIN = 0.1

Burdens = dict[Example, Floats]


@dataclass(frozen=True, eq=False)
class AhiOutcome:
    """A night's scored AHI beside the estimate, which is None where it was withheld."""

    example: Example
    scored: float
    estimate: AhiEstimate | None


def find_burden(night: Example, hypnogram: Hypnogram, apnea: ApneaMinutes) -> Floats:
    """Return the regression's inputs, NaN for a night whose AHI a prediction would withhold."""
    burden = measure_burden(hypnogram, apnea, night.features.families["tachogram"])
    return burden if count_sleep_hours(hypnogram) >= MIN_SLEEP_FOR_AHI_H else burden * np.nan


def can_fit_ahi(burdens: Burdens, folds: Folds) -> bool:
    """Tell whether there are enough subjects with an AHI, in all and outside each fold."""
    of_subject = [folds[subject] for subject in {n.subject for n in _list_fittable(burdens)}]
    return len(of_subject) >= MIN_SUBJECTS and len(of_subject) - max(np.bincount(of_subject)) >= 2


def fit_ahi(burdens: Burdens) -> AhiModel:
    """Fit the regression, and take the interval from its errors on held-out subjects."""
    nights = _list_fittable(burdens)
    inputs = np.array([burdens[night] for night in nights])
    roots = np.sqrt([night.ahi or 0.0 for night in nights])
    subjects = [night.subject for night in nights]
    regression = Ridge(alpha=3.0)
    splits = GroupKFold(min(len(set(subjects)), 10))
    errors = np.abs(
        roots - cross_val_predict(regression, inputs, roots, groups=subjects, cv=splits)
    )
    # The conformal rank, which allows for the next night not being among these.
    rank = min(int(np.ceil(_COVERAGE * (len(errors) + 1))), len(errors))
    margin = max(float(np.sort(errors)[rank - 1]), _SMALLEST_MARGIN)
    regression.fit(inputs, roots)
    return AhiModel(float(regression.intercept_), tuple(regression.coef_.tolist()), margin)


def validate_ahi(burdens: Burdens, folds: Folds) -> dict[Example, AhiEstimate | None]:
    """Return each night's estimate by a regression and interval fitted on the other folds."""
    estimates: dict[Example, AhiEstimate | None] = {}
    for fold in list_folds(burdens, folds):
        inside = {night: b for night, b in burdens.items() if folds[night.subject] == fold}
        model = fit_ahi({night: b for night, b in burdens.items() if night not in inside})
        estimates |= {n: None if np.isnan(b[0]) else model.estimate(b) for n, b in inside.items()}
    return {night: estimates[night] for night in burdens}


def pair_with_scored(estimates: dict[Example, AhiEstimate | None]) -> list[AhiOutcome]:
    return [
        AhiOutcome(night, night.ahi, e) for night, e in estimates.items() if night.ahi is not None
    ]


def score_ahi(outcomes: Sequence[AhiOutcome]) -> dict[str, Estimate]:
    """Return the agreement with the scored AHI.

    A withheld AHI counts as a wrong class and a missed interval, and has no error or correlation.
    """
    weights = resample_subjects([outcome.example.subject for outcome in outcomes])
    scored = np.array([outcome.scored for outcome in outcomes])
    nothing = (np.nan,) * 3
    rows = [(e.ahi, *e.interval) if (e := outcome.estimate) else nothing for outcome in outcomes]
    estimated, low, high = np.array(rows).T
    given = ~np.isnan(estimated)

    def mean_of_given(values: Floats) -> Floats:
        return weights[:, given] @ values[given] / weights[:, given].sum(axis=1)

    def covary(first: Floats, second: Floats) -> Floats:
        return mean_of_given(first * second) - mean_of_given(first) * mean_of_given(second)

    right = {
        f"classes_{name}": given & (scheme.index(scored) == scheme.index(estimated))
        for name, scheme in SEVERITY_SCHEMES.items()
    } | {"interval_coverage": (low <= scored) & (scored <= high), "answered": given}
    with np.errstate(invalid="ignore", divide="ignore"):
        spreads = covary(scored, scored) * covary(estimated, estimated)
        values = {
            "r": covary(scored, estimated) / np.sqrt(np.where(spreads > 1e-9, spreads, np.nan)),
            "mean_absolute_error": mean_of_given(np.abs(estimated - scored)),
            "bias": mean_of_given(estimated - scored),
            **{name: weights @ hits / weights.sum(axis=1) for name, hits in right.items()},
        }
    return {name: summarise(resampled) for name, resampled in values.items()}


def _list_fittable(burdens: Burdens) -> list[Example]:
    return [night for night, b in burdens.items() if night.ahi is not None and not np.isnan(b[0])]
