"""The scikit-learn estimators that read one row of features per epoch."""

from typing import Any

import numpy as np
from lightgbm import LGBMClassifier
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

_OPSETS = {"": 15, "ai.onnx.ml": 2}


def make_lda(shrinkage: float = 0.01) -> Pipeline:
    """Return linear discriminant analysis on imputed, standardised features."""
    return make_pipeline(
        SimpleImputer(strategy="mean", keep_empty_features=True),
        StandardScaler(),
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage),
    )


def make_boosting(seed: int = 0, **settings: Any) -> LGBMClassifier:
    """Return gradient-boosted trees; `settings` are LightGBM's."""
    repeatable = {"random_state": seed, "deterministic": True, "force_col_wise": True, "n_jobs": 1}
    return LGBMClassifier(**({"max_bin": 63} | repeatable | settings), verbose=-1)


def export_tabular(estimator: Pipeline | LGBMClassifier) -> bytes:
    """Return a fitted estimator of this module as an ONNX graph."""
    n_features = estimator.n_features_in_
    if isinstance(estimator, LGBMClassifier):
        from onnxmltools import convert_lightgbm
        from onnxmltools.convert.common.data_types import FloatTensorType

        inputs = [("features", FloatTensorType([None, n_features]))]
        model = convert_lightgbm(estimator, "boosting", inputs, target_opset=15, zipmap=False)
    else:
        from skl2onnx import to_onnx

        example = np.zeros((1, n_features), np.float32)
        model = to_onnx(estimator, example, "lda", target_opset=_OPSETS, options={"zipmap": False})
    # The converters list operator sets in no fixed order; a seed should fix the file's bytes.
    model.opset_import.sort(key=lambda operator_set: operator_set.domain)
    return bytes(model.SerializeToString())
