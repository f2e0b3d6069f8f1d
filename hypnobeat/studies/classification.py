"""Linear discriminant analysis of one vector per subject and stage."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hypnobeat.domain.arrays import Bools
from hypnobeat.studies.manova import keep_large_classes
from hypnobeat.studies.statistics import MIN_SUBJECTS, NO_VARIATION, TOO_FEW

# One subject is left out, and two must remain for the class to have a spread.
MIN_CLASS_SUBJECTS = 3
_RESAMPLES = 2000
_SCORES = ("majority_pct", "resubstitution_pct", "left_out_pct", "left_out_low", "left_out_high")


def classify_vectors(
    features: pd.DataFrame, classes: pd.Series, subjects: pd.Series, shrink: bool = False
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the share of vectors that LDA assigns correctly, and each vector's assignment.

    Resubstitution tests on the training vectors. `left_out` leaves out all the vectors of one
    subject at a time, and has a 95 % bootstrap interval over subjects. `shrink` applies the
    Ledoit-Wolf rule to the covariance, for more features than vectors can support.
    """
    everyone = pd.DataFrame({"subject": subjects, "true": classes}).dropna()
    rows = keep_large_classes(everyone, "true", MIN_CLASS_SUBJECTS)
    counts = {"subjects": rows["subject"].nunique(), "vectors": len(rows)}
    score: dict[str, Any] = counts | {"classes": rows["true"].nunique()}
    score |= dict.fromkeys(_SCORES, np.nan)
    nothing = rows[:0].assign(assigned="")
    if score["classes"] < 2 or score["subjects"] < MIN_SUBJECTS:
        return score | {"note": TOO_FEW}, nothing
    values, truth = features.loc[rows.index].to_numpy(), rows["true"].to_numpy(str)
    if not np.ptp(values, axis=0).max() > 1e-9:
        return score | {"note": NO_VARIATION}, nothing
    options = {"solver": "lsqr", "shrinkage": "auto"} if shrink else {}
    model = make_pipeline(StandardScaler(), LinearDiscriminantAnalysis(**options))
    assigned = cross_val_predict(
        model, values, truth, groups=rows["subject"], cv=LeaveOneGroupOut()
    )
    shares = [
        rows["true"].value_counts(normalize=True).max(),
        model.fit(values, truth).score(values, truth),
        np.mean(assigned == truth),
        *_bootstrap(assigned == truth, rows["subject"]),
    ]
    small = ", ".join(map(repr, sorted(set(everyone["true"]) - set(truth))))
    score |= {name: 100 * share for name, share in zip(_SCORES, shares, strict=True)}
    score["note"] = f"without {small}: under {MIN_CLASS_SUBJECTS} subjects" if small else ""
    return score, rows.assign(assigned=assigned)


def _bootstrap(correct: Bools, subjects: pd.Series) -> list[float]:
    codes = pd.factorize(subjects)[0]
    hits, totals = np.bincount(codes, correct), np.bincount(codes)
    draws = np.random.default_rng(0).integers(len(totals), size=(_RESAMPLES, len(totals)))
    return np.quantile(hits[draws].sum(axis=1) / totals[draws].sum(axis=1), [0.025, 0.975]).tolist()
