"""Choosing among the ECG leads of a recording."""

from collections.abc import Sequence

from hypnobeat.domain.signals import Beats, Ecg
from hypnobeat.heartbeat.detection import detect_beats


def detect_in_best_lead(leads: Sequence[Ecg], source: str) -> tuple[Ecg, Beats]:
    """Return the first lead and its beats."""
    return leads[0], detect_beats(leads[0], source)
