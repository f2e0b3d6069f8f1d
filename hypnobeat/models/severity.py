"""From a night's apnea minutes and sleep to its AHI, with an interval and class probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hypnobeat.domain.apnea import SEVERITY_SCHEMES, AhiEstimate, ApneaMinutes
from hypnobeat.domain.arrays import Floats
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.features.cycles import measure_cycle_rate

BURDEN_MEASURES = ("root_apnea_minutes", "root_apnea_cycles")
# Minutes between these probabilities count in part. Counting the small probabilities of all
# healthy minutes too would give everybody some apnea.
_DOUBTFUL = (0.2, 0.6)
_LOGIT_95 = float(np.log(0.95 / 0.05))


def measure_burden(hypnogram: Hypnogram, apnea: ApneaMinutes, tachogram: Floats) -> Floats:
    """Return `BURDEN_MEASURES`: roots of apnea minutes and of their cycles, per hour of sleep.

    Minutes alone cannot pass 60 an hour, so the heart rate's cycles within them are counted too.
    """
    assert apnea.probabilities is not None
    per_epoch = np.repeat(apnea.probabilities, 2)[: len(hypnogram)]
    counted = hypnogram.asleep & np.isfinite(per_epoch)
    if not counted.any():
        return np.full(len(BURDEN_MEASURES), np.nan)
    minutes = 60 * np.interp(per_epoch[counted], _DOUBTFUL, (0, 1))
    cycles = minutes * 60 * measure_cycle_rate(tachogram)[counted]
    return np.sqrt([minutes.mean(), cycles.mean()])


@dataclass(frozen=True)
class AhiModel:
    """A linear model of the AHI's square root, on which scale the errors are about even.

    Errors follow a logistic distribution, scaled so that 90 % of them lie within `margin`.
    """

    intercept: float
    coefficients: tuple[float, ...]
    margin: float

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "AhiModel":
        numbers = np.array([entry["intercept"], entry["margin"], *entry["coefficients"]], float)
        if len(numbers) != 2 + len(BURDEN_MEASURES) or not np.isfinite(numbers).all():
            raise ValueError("its AHI regression is misshapen")
        if numbers[1] <= 0:
            raise ValueError("its AHI interval is empty")
        return cls(float(numbers[0]), tuple(numbers[2:].tolist()), float(numbers[1]))

    def estimate(self, burden: Floats) -> AhiEstimate:
        root = self.intercept + float(burden @ self.coefficients)
        low, ahi, high = (max(root + side * self.margin, 0) ** 2 for side in (-1, 0, 1))
        probabilities = {}
        for name, scheme in SEVERITY_SCHEMES.items():
            logits = (np.sqrt(scheme.cuts) - root) * _LOGIT_95 / self.margin
            shares = np.diff([0, *(0.5 + 0.5 * np.tanh(logits / 2)), 1])
            probabilities[name] = dict(zip(scheme.classes, shares.tolist(), strict=True))
        # Rounded here, so that the class always agrees with the AHI as it is printed.
        return AhiEstimate(round(ahi, 1), (round(low, 1), round(high, 1)), probabilities)
