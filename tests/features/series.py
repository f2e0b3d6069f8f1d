"""Interval series whose properties are known in closed form."""

import math

import numpy as np
from scipy.signal import lfilter

from hypnobeat.domain.signals import Intervals


def make_intervals(rr_s, keep=None):
    """Intervals exactly as given, without cleaning; `keep` drops some and leaves gaps."""
    rr_s = np.asarray(rr_s, float)
    times_s = np.cumsum(rr_s)
    keep = np.ones(len(rr_s), bool) if keep is None else keep
    edges_s = np.arange(np.ceil(times_s[-1] / 30) + 1) * 30
    covered_s = np.interp(edges_s, np.r_[0, times_s], np.r_[0, np.cumsum(rr_s * keep)])
    return Intervals(times_s[keep], rr_s[keep], np.zeros(keep.sum(), bool), np.diff(covered_s) / 30)


def power_law_noise(alpha, count, seed=0):
    """Unit-variance noise with the DFA exponent `alpha`: its spectrum falls as f^(1 - 2 alpha)."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(count))
    spectrum[0] = 0
    spectrum[1:] *= np.arange(1, len(spectrum)) ** (0.5 - alpha)
    noise = np.fft.irfft(spectrum, count)
    return noise / noise.std()


def modulate(tones, duration_s=1800, mean_rr_s=0.5):
    """Intervals that follow a sum of (frequency in Hz, amplitude in ms) at their own end times."""
    times_s = [0.0]
    while times_s[-1] < duration_s:
        end_s = times_s[-1] + mean_rr_s
        for _ in range(4):
            wave_ms = sum(size * math.sin(math.tau * hz * end_s) for hz, size in tones)
            end_s = times_s[-1] + mean_rr_s + wave_ms / 1000
        times_s.append(end_s)
    return np.diff(times_s)


def interpolation_gain(frequency_hz, rr_s):
    """The share of a tone's power that survives linear interpolation between beats."""
    return np.sinc(frequency_hz * rr_s) ** 4


def ar_process(poles, count, noise_s=0.005, mean_rr_s=1.0, seed=0):
    """Intervals from the AR process with these (modulus, Hz) pole pairs."""
    roots = [size * np.exp(2j * np.pi * hz * mean_rr_s) for size, hz in poles]
    denominator = np.poly([*roots, *np.conj(roots)]).real
    noise = np.random.default_rng(seed).normal(0, noise_s, count)
    return mean_rr_s + lfilter([1], denominator, noise)
