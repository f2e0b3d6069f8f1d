"""The studies by name, each with its default settings."""

from collections.abc import Callable
from typing import Any

from hypnobeat.studies.autonomic import AutonomicSettings, study_autonomic
from hypnobeat.studies.discriminant import DiscriminantSettings, study_discriminant
from hypnobeat.studies.fluctuation import FluctuationSettings, study_fluctuation
from hypnobeat.studies.hrv import HrvSettings, study_hrv
from hypnobeat.studies.poles import PoleSettings, study_poles
from hypnobeat.studies.result import Study

STUDIES: dict[str, tuple[Callable[..., Study], Any]] = {
    "fluctuation": (study_fluctuation, FluctuationSettings()),
    "discriminant": (study_discriminant, DiscriminantSettings()),
    "poles": (study_poles, PoleSettings()),
    "autonomic": (study_autonomic, AutonomicSettings()),
    "hrv": (study_hrv, HrvSettings()),
}
