"""Splits in which every subject stands on one side only."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from hypnobeat.domain.errors import InputError
from hypnobeat.features.examples import Example
from hypnobeat.training.dataset import name_cohorts

Folds = dict[str, int]


def assign_folds(examples: Sequence[Example], n_folds: int, seed: int) -> Folds:
    """Return each subject's fold; with fewer subjects than folds, each has one of its own.

    Subjects are ranked by cohort and apnea burden and dealt out in shuffled rounds, so that each
    fold gets its share of both. A name that occurs in two cohorts is one subject.
    """
    nights: dict[str, list[Example]] = defaultdict(list)
    for example in examples:
        nights[example.subject].append(example)
    if len(nights) < 2:
        remedy = "Give the nights of at least two people"
        raise InputError(name_cohorts(examples), "one subject cannot be cross-validated", remedy)
    random = np.random.default_rng(seed)
    rank = {name: (*_describe(nights[name]), random.random()) for name in sorted(nights)}
    n_folds = min(n_folds, len(nights))
    rounds = [random.permutation(n_folds) for _ in range(-(-len(nights) // n_folds))]
    dealt = np.concatenate(rounds).tolist()
    return dict(zip(sorted(rank, key=rank.__getitem__), dealt, strict=False))


def split(
    examples: Sequence[Example], folds: Folds, fold: int
) -> tuple[list[Example], list[Example]]:
    """Return the nights outside a fold, and those inside it."""
    inside = [example for example in examples if folds[example.subject] == fold]
    return [example for example in examples if folds[example.subject] != fold], inside


def list_folds(examples: Iterable[Example], folds: Folds) -> list[int]:
    return sorted({folds[example.subject] for example in examples})


def _describe(nights: list[Example]) -> tuple[str, float]:
    burden = np.mean([(night.labels["apnea"] == 1).mean() for night in nights])
    return nights[0].cohort, float(burden)
