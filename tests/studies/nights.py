"""Nights built from stretches whose properties are known."""

import numpy as np

from hypnobeat.domain.hypnogram import Hypnogram
from hypnobeat.domain.night import Night
from hypnobeat.domain.signals import Beats
from tests.features.series import power_law_noise


def join_stretches(stretches, name="night", **fields):
    """A night of (stage, epochs, intervals in s); each stretch is cut to its epochs."""
    times_s, stages = [0.0], []
    for stage, epochs, rr_s in stretches:
        stages += [stage] * epochs
        own_s = times_s[-1] + np.cumsum(rr_s)
        assert own_s[-1] >= 30 * len(stages)
        times_s += own_s[own_s < 30 * len(stages)].tolist()
    beats = Beats(np.array(times_s), 30.0 * len(stages))
    return Night(name, beats, hypnogram=Hypnogram(np.array(stages)), **fields)


def scaling_night(seed, alphas, epochs=120, **fields):
    """A night with one stretch of each stage in `alphas`, of that DFA exponent."""
    stretches = [
        (stage, epochs, 0.9 + 0.02 * power_law_noise(alpha, 40 * epochs, 10 * seed + stage))
        for stage, alpha in alphas.items()
    ]
    return join_stretches(stretches, f"night-{seed}", **fields)


def only_row(table, **where):
    for column, value in where.items():
        table = table[table[column] == value]
    assert len(table) == 1
    return table.iloc[0]
