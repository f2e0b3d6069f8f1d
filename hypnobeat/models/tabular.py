"""The scikit-learn estimators that read one row of features per epoch."""

from typing import Any

import numpy as np
from lightgbm import LGBMClassifier
from onnx import ModelProto, TensorProto, helper, numpy_helper
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from hypnobeat.models.graph import TABLE_INPUT

_OPSET, _IR_VERSION = 15, 8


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
    # Neighbouring epochs are nearly alike, so a tree loses little by seeing a part of them.
    quick = {"max_bin": 31, "subsample": 0.35, "subsample_freq": 5}
    return LGBMClassifier(**(quick | repeatable | settings), verbose=-1)


def export_tabular(estimator: Pipeline | LGBMClassifier) -> bytes:
    """Return a fitted estimator of this module as an ONNX graph."""
    convert = _convert_boosting if isinstance(estimator, LGBMClassifier) else _convert_lda
    return bytes(convert(estimator).SerializeToString())


def _convert_boosting(estimator: LGBMClassifier) -> ModelProto:
    from onnxmltools import convert_lightgbm
    from onnxmltools.convert.common.data_types import FloatTensorType

    inputs = [(TABLE_INPUT, FloatTensorType([None, estimator.n_features_in_]))]
    model = convert_lightgbm(estimator, "boosting", inputs, target_opset=_OPSET, zipmap=False)
    # The converter lists operator sets in no fixed order; a seed should fix the file's bytes.
    model.opset_import.sort(key=lambda operator_set: operator_set.domain)
    return model


def _convert_lda(pipeline: Pipeline) -> ModelProto:
    """Built here because skl2onnx doubles the logits of an LDA with two classes."""
    imputer, scaler, lda = (step for _, step in pipeline.steps)
    weights, biases = lda.coef_ / scaler.scale_, lda.intercept_
    if len(lda.classes_) == 2:
        weights, biases = np.vstack([0 * weights, weights]), np.r_[0, biases]
    tensors = {"fill": imputer.statistics_, "mean": scaler.mean_, "w": weights.T, "b": biases}
    nodes = [
        helper.make_node("IsNaN", [TABLE_INPUT], ["missing"]),
        helper.make_node("Where", ["missing", "fill", TABLE_INPUT], ["filled"]),
        helper.make_node("Sub", ["filled", "mean"], ["centred"]),
        helper.make_node("Gemm", ["centred", "w", "b"], ["logits"]),
        helper.make_node("Softmax", ["logits"], ["probabilities"]),
    ]
    ports = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, columns])]
        for name, columns in ((TABLE_INPUT, weights.shape[1]), ("probabilities", len(weights)))
    ]
    constants = [numpy_helper.from_array(v.astype(np.float32), name) for name, v in tensors.items()]
    graph = helper.make_graph(nodes, "lda", *ports, constants)
    opsets = [helper.make_opsetid("", _OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
