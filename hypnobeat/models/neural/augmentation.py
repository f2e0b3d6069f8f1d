"""Variations of a labelled night: other hearts, other recorders, other lengths of recording."""

import numpy as np
from numpy.random import Generator

from hypnobeat.domain.arrays import Floats, Ints, find_true_runs
from hypnobeat.domain.hypnogram import UNSCORED
from hypnobeat.features.tachogram import SAMPLES_PER_EPOCH, fill_gaps

Labelled = tuple[Floats, Ints]
_SHORTEST_PART_EPOCHS = 40
_SLOW_KERNEL = np.hanning(15) / np.hanning(15).sum()


def augment(night: Labelled, random: Generator, wake_class: int | None) -> Labelled:
    """Return a variation of a tachogram and of its labels, one per epoch."""
    if random.random() < 0.25:
        night = _cut_part(night, random)
    elif wake_class is not None and random.random() < 0.15:
        night = _add_wake(night, random, wake_class)
    tachogram, labels = _stretch(night, random)
    log_rr, measured = fill_gaps(tachogram)
    varied = _vary_recorder(_vary_heart(log_rr.ravel(), random), random).reshape(log_rr.shape)
    if random.random() < 0.2:
        measured &= ~_draw_gaps(varied.size, random).reshape(varied.shape)
    labels = np.where(measured.mean(axis=1) > 0.25, labels, UNSCORED)
    return np.where(measured, varied, np.nan).astype(np.float32), labels


def _cut_part(night: Labelled, random: Generator) -> Labelled:
    tachogram, labels = night
    length = random.integers(min(_SHORTEST_PART_EPOCHS, len(labels)), len(labels) + 1)
    first = random.integers(len(labels) - length + 1)
    return tachogram[first : first + length], labels[first : first + length]


def _add_wake(night: Labelled, random: Generator, wake_class: int) -> Labelled:
    """Put up to three hours before and after the night, pieced together from its own wake."""
    tachogram, labels = night
    awake = (labels == wake_class) & np.isfinite(tachogram).all(axis=1)
    runs = [tachogram[a:b] for a, b in zip(*find_true_runs(awake), strict=True) if b - a >= 4]
    if not runs:
        return night
    lengths = np.array([len(run) for run in runs])

    def piece_together(epochs: int) -> Floats:
        chosen = random.choice(len(runs), epochs // 4 + 1, p=lengths / lengths.sum())
        needed = chosen[: np.searchsorted(np.cumsum(lengths[chosen]), epochs) + 1]
        # One level for all pieces, lest the seams be what marks wake.
        pieces = np.concatenate([runs[index] - runs[index].mean() for index in needed])
        return pieces[:epochs] + tachogram[awake].mean() - np.float32(random.uniform(0, 0.15))

    before, after = np.maximum(random.integers(-120, 360, 2), 0)
    parts = [piece_together(before), tachogram, piece_together(after)]
    return np.concatenate(parts), np.pad(labels, (before, after), constant_values=wake_class)


def _stretch(night: Labelled, random: Generator) -> Labelled:
    """Play the night faster or slower, from any sample, with cubic interpolation."""
    tachogram, labels = night
    speed = np.exp(random.uniform(-0.15, 0.15))
    epochs, samples = max(int((len(labels) - 1) / speed), 1), tachogram.ravel()
    positions = np.arange(epochs * SAMPLES_PER_EPOCH) * speed + random.uniform(0, SAMPLES_PER_EPOCH)
    index = np.minimum(positions.astype(int), len(samples) - 1)
    t = (positions % 1).astype(np.float32)
    a, b, c, d = (samples.take(index + shift, mode="clip") for shift in (-1, 0, 1, 2))
    curve = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
    middles = index[SAMPLES_PER_EPOCH // 2 :: SAMPLES_PER_EPOCH] // SAMPLES_PER_EPOCH
    return curve.reshape(epochs, SAMPLES_PER_EPOCH), labels[middles]


def _vary_heart(log_rr: Floats, random: Generator) -> Floats:
    """Change the rate, its drift, and the size of the slow and of the breathing swings."""
    level = log_rr.mean()
    slow = np.convolve(log_rr - level, _SLOW_KERNEL, "same")
    swings = slow + (log_rr - level - slow) * random.lognormal(0, 0.25)
    drift = np.interp(np.linspace(0, 4, len(log_rr)), np.arange(5), random.normal(0, 0.015, 5))
    return level + random.normal(0, 0.1) + drift + swings * random.lognormal(0, 0.25)


def _vary_recorder(log_rr: Floats, random: Generator) -> Floats:
    """Add the timing noise of a slow ECG, and premature beats that cleaning let through."""
    if random.random() < 0.5:
        jitter = np.diff(random.standard_normal(len(log_rr) // 2 + 2)) * random.uniform(0, 0.005)
        log_rr = log_rr + np.interp(np.arange(len(log_rr)) / 2, np.arange(len(jitter)), jitter)
    if random.random() < 0.2:
        bursts = np.repeat(random.lognormal(0, 1, len(log_rr) // 3200 + 1), 3200)[: len(log_rr)]
        chance = bursts * np.exp(random.uniform(-3, 0.7)) / SAMPLES_PER_EPOCH
        early = (random.random(len(log_rr)) < chance) * random.uniform(0.04, 0.2)
        pause = random.uniform(-0.2, 1)
        shape = [-0.5, -1, (pause - 1) / 2, pause, pause / 2]
        log_rr = log_rr + np.convolve(early, shape, "same")
    return log_rr


def _draw_gaps(n_samples: int, random: Generator) -> np.ndarray:
    lost = np.zeros(n_samples, bool)
    for _ in range(random.integers(1, 8)):
        first = random.integers(n_samples)
        lost[first : first + int(np.exp(random.uniform(np.log(12), np.log(5000))))] = True
    return lost
