"""The code that MLflow stores beside a model file, in place of a pickle.

Stored copies run against later versions of hypnobeat, so it calls the public API only.
"""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

with warnings.catch_warnings():
    # MLflow would rather derive a schema from the annotations, but several forms are welcome.
    warnings.simplefilter("ignore")

    class BeatsModel(PythonModel):
        """Takes beat times in seconds, and returns the hypnogram or the apnea minutes."""

        def load_context(self, context: Any) -> None:
            self.path = context.artifacts["model"]

        def predict(self, context: Any, model_input: Any, params: Any = None) -> Any:
            hypnobeat = import_module("hypnobeat")
            named = "time_s" in getattr(model_input, "keys", tuple)()
            times_s = np.asarray(model_input["time_s"] if named else model_input)
            result = hypnobeat.predict_beats(times_s, model=self.path)
            return result.to_pandas(hypnobeat.read_model_card(self.path)["task"])


set_model(BeatsModel())
