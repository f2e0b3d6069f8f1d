"""From an estimator's raw probabilities to calibrated ones, and from those to labels."""

from dataclasses import dataclass

import numpy as np

from hypnobeat.domain.arrays import Floats, Ints

_SMALLEST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Calibration:
    """Scaling of log probabilities, and the weights under which a label is chosen.

    The most probable class alone would report too little of the rare stages, so the label is the
    class with the greatest probability times its weight.
    """

    sharpness: float
    biases: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def identity(cls, n_classes: int) -> "Calibration":
        return cls(1.0, (0.0,) * n_classes, (1.0,) * n_classes)

    def apply(self, raw: Floats) -> Floats:
        logits = self.sharpness * take_log(raw) + self.biases
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def choose(self, probabilities: Floats) -> Ints:
        return (probabilities * self.weights).argmax(axis=1)


def take_log(probabilities: Floats) -> Floats:
    return np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY))
