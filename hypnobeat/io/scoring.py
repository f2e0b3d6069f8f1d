"""Read scored stages and events."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from hypnobeat.domain.apnea import ApneaMinutes, Events
from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.io.options import NO_OPTIONS, ReadOptions

_STAGES = {"W": 0, "1": 1, "2": 1, "3": 2, "4": 2, "R": 3, "wake": 0, "light": 1, "deep": 2}
_STAGES |= {"rem": 3, "N1": 1, "N2": 1, "N3": 2}
_KINDS = {"OA": 0, "X": 0, "CA": 1, "CAA": 1, "H": 3, "HA": 3}


@dataclass(frozen=True, eq=False)
class Labels:
    """What was scored, on the recording's time axis."""

    hypnogram: Hypnogram | None = None
    events: Events | None = None
    apnea: ApneaMinutes | None = None
    warnings: tuple[str, ...] = ()


def read_labels(
    paths: Sequence[Path], recording_start: datetime | None, options: ReadOptions = NO_OPTIONS
) -> Labels:
    hypnogram = events = apnea = None
    for path in paths:
        if path.suffix == ".csv":
            words = [line.split(",")[1] for line in path.read_text().splitlines()[1:]]
            if ".apnea" in path.name:
                apnea = ApneaMinutes(np.array([int(w or -1) for w in words]))
            elif ".stages" in path.name:
                hypnogram = _hypnogram(words)
            continue
        import wfdb

        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        if path.suffix == ".apn":
            apnea = ApneaMinutes((np.array(marks.symbol) == "A").astype(int))
            continue
        epochs = np.round(marks.sample / 7500).astype(int)
        words, found = [""] * (epochs[-1] + 1), []
        for epoch, note in zip(epochs, marks.aux_note, strict=True):
            words[epoch], *rest = note.strip("\0").split()
            found += [(epoch * 30.0, _KINDS[w]) for w in rest if w in _KINDS]
        hypnogram = _hypnogram(words)
        if found:
            onsets, kinds = map(np.array, zip(*found, strict=True))
            events = Events(onsets, np.full(len(onsets), np.nan), kinds)
            labels = np.full(epochs[-1] // 2 + 1, -1)
            labels[epochs // 2] = 0
            labels[(onsets // 60).astype(int)] = 1
            apnea = ApneaMinutes(labels)
    return Labels(hypnogram, events, apnea)


def _hypnogram(words: list[str]) -> Hypnogram:
    depth = [int(w[-1]) if w[-1:].isdigit() else 0 for w in words]
    return Hypnogram(np.array([_STAGES.get(w, -1) for w in words]), depth=np.array(depth))
