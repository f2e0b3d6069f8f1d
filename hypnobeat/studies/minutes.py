"""What each minute and each breathing event of a night is, in Romero and Jané's terms."""

from itertools import pairwise, product

import numpy as np
import pandas as pd

from hypnobeat.domain.apnea import EVENT_KINDS
from hypnobeat.domain.arrays import Bools, Ints, fit_length
from hypnobeat.domain.constants import EPOCH_S, MINUTE_S
from hypnobeat.domain.hypnogram import DEEP, LIGHT, REM, UNSCORED, WAKE
from hypnobeat.domain.night import Night

# They overlap: a minute of stage 2 is also light, NREM and sleep. `all` needs no hypnogram.
STAGE_GROUPS = ("all", "sleep", "nrem", "light", "s1", "s2", "deep", "rem")
EVENT_STAGES = ("wake", "s1", "s2", "light", "deep", "rem", "unscored")
_EDGES_S = (10, 20, 30, 40, 50)
DURATIONS = ("under 10 s", *(f"{a}–{b} s" for a, b in pairwise(_EDGES_S)), "from 50 s", "not given")


def label_breathing(night: Night, minutes: int) -> Ints:
    """Return 1 for an apnea minute, 0 for a normal one and -1 for an unscored one.

    An apnea minute is one in which an event starts or ends. Where the events' ends are not
    known, the night's own labels per minute are taken as they are.
    """
    given = np.zeros(minutes, int) if night.apnea is None else night.apnea.labels
    labels = fit_length(given, minutes, -1)
    events = night.events
    if events is None or (night.apnea is not None and np.isnan(events.durations_s).any()):
        return labels
    # An event that ends on the stroke of a minute ends in the minute before.
    ends_s = events.onsets_s + np.maximum(np.nan_to_num(events.durations_s) - 1e-6, 0)
    touched = np.isin(np.arange(minutes), np.r_[events.onsets_s, ends_s] // MINUTE_S)
    return np.where(labels < 0, -1, touched)


def group_minutes(night: Night, minutes: int) -> dict[str, Bools]:
    """Return, for each of `STAGE_GROUPS`, the minutes whose two epochs both belong to it."""
    stages, depth = (values.reshape(-1, 2) for values in _fit_stages(night, 2 * minutes))
    members = {
        "all": np.ones(stages.shape, bool),
        "sleep": stages > WAKE,
        "nrem": (stages == LIGHT) | (stages == DEEP),
        "light": stages == LIGHT,
        "s1": depth == 1,
        "s2": depth == 2,
        "deep": stages == DEEP,
        "rem": stages == REM,
    }
    return {name: members[name].all(axis=1) for name in STAGE_GROUPS}


def count_events(night: Night) -> pd.DataFrame:
    """Count events by the stage in which they start, their kind and their duration.

    Every combination has a row, so that a mean over subjects counts those without such events.
    `light` holds only the light sleep that the labels do not split into `s1` and `s2`.
    """
    table = pd.DataFrame(
        product(EVENT_STAGES, EVENT_KINDS, DURATIONS), columns=["stage", "kind", "duration"]
    )
    if night.events is None:
        return table[:0].assign(events=0, stage_hours=0.0)
    stages, depth = _fit_stages(night, night.beats.n_epochs)
    # Indices into EVENT_STAGES, in its order.
    conditions = [
        stages == WAKE,
        depth == 1,
        depth == 2,
        *(stages == s for s in (LIGHT, DEEP, REM)),
    ]
    codes = np.select(conditions, list(range(len(conditions))), len(conditions))
    epochs = (night.events.onsets_s // EPOCH_S).astype(int)
    inside = (epochs >= 0) & (epochs < len(codes))
    durations_s = night.events.durations_s[inside]
    bins = np.where(np.isnan(durations_s), len(DURATIONS) - 1, np.digitize(durations_s, _EDGES_S))
    counts = np.zeros((len(EVENT_STAGES), len(EVENT_KINDS), len(DURATIONS)), int)
    np.add.at(counts, (codes[epochs[inside]], night.events.kinds[inside], bins), 1)
    hours = np.bincount(codes, minlength=len(EVENT_STAGES)) * EPOCH_S / 3600
    return table.assign(events=counts.ravel(), stage_hours=np.repeat(hours, counts[0].size))


def _fit_stages(night: Night, epochs: int) -> tuple[Ints, Ints]:
    """Return the stages, and the scorer's NREM depth or else 0, of exactly `epochs` epochs."""
    hypnogram, nothing = night.hypnogram, np.empty(0, int)
    stages = nothing if hypnogram is None else hypnogram.stages
    depth = nothing if hypnogram is None or hypnogram.depth is None else hypnogram.depth
    return fit_length(stages, epochs, UNSCORED), fit_length(depth, epochs, 0)
