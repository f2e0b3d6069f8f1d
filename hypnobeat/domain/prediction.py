"""What the models say about one night."""

from dataclasses import dataclass
from typing import Any

from hypnobeat.domain.apnea import AhiEstimate, ApneaMinutes
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.domain.night import Night
from hypnobeat.domain.signals import Intervals


@dataclass(frozen=True, eq=False)
class Prediction:
    """The stages, apnea minutes and AHI of `night`.

    Attributes
    ----------
    ahi : None where it cannot be estimated; `ahi_withheld` then gives the reason.
    rhythm : the measures behind the rhythm warning.
    model : per task, the name, training sets and measured accuracy of the model used.
    """

    night: Night
    intervals: Intervals
    hypnogram: Hypnogram
    apnea: ApneaMinutes
    ahi: AhiEstimate | None
    ahi_withheld: str | None
    rhythm: dict[str, float]
    warnings: tuple[str, ...]
    model: dict[str, dict[str, Any]]
