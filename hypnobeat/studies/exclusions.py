"""The rules by which Penzel et al. (2003) chose their data, with a count of what each removes."""

import math
from dataclasses import dataclass

import numpy as np

from hypnobeat.domain.arrays import Bools
from hypnobeat.domain.hypnogram import STAGE_NAMES
from hypnobeat.domain.night import Night
from hypnobeat.heartbeat.cleaning import touches_gap
from hypnobeat.studies.runs import Run, find_bouts
from hypnobeat.studies.settings import require_range

# Each interval is counted once, under the first of these that takes it.
RULES = (
    "recording with too many invalid intervals",
    "no stage scored",
    "run too short",
    "run with too many invalid intervals",
    "ends of a run",
    "invalid interval in a kept run",
    "kept",
)
_RECORDING, _UNSCORED, _SHORT, _NOISY, _ENDS, _INVALID, _KEPT = range(len(RULES))


@dataclass(frozen=True)
class ExclusionRules:
    """An interval is valid strictly between the limits and within a step of the one before."""

    min_rr_s: float = 0.33
    max_rr_s: float = 1.5
    max_step_s: float = 0.66
    max_invalid_pct: float = 1.0
    min_run_s: float = 180.0
    trim_s: float = 45.0

    def __post_init__(self) -> None:
        any_length = (0, math.inf)
        require_range(self, max_rr_s=(0, 5), min_rr_s=(0, self.max_rr_s), max_invalid_pct=(0, 100))
        require_range(self, max_step_s=any_length, min_run_s=any_length, trim_s=any_length)


@dataclass(frozen=True, eq=False)
class Selection:
    """The runs that are kept by stage, and the runs and intervals that fell under each rule."""

    runs: dict[str, list[Run]]
    counts: dict[str, list[str] | list[int]]


def apply_rules(night: Night, rules: ExclusionRules) -> Selection:
    """Apply the rules to the beats as they were detected: the paper repairs none."""
    whole = Run(night.beats.times_s[1:], np.diff(night.beats.times_s))
    valid = _find_valid(whole, rules) & ~touches_gap(night.beats.times_s, night.beats.gaps_s)
    rejected = _too_many_invalid(valid, rules)
    fates = np.full(len(whole), _RECORDING if rejected else _UNSCORED)
    run_counts = np.zeros(len(RULES), int)
    runs: dict[str, list[Run]] = {stage: [] for stage in STAGE_NAMES}
    for stage, start_s, stop_s in find_bouts(night):
        bout = whole.locate(start_s, stop_s)
        fate = _RECORDING if rejected else _judge(valid[bout], stop_s - start_s, rules)
        run_counts[fate] += 1
        fates[bout] = _ENDS if fate == _KEPT else fate
        if fate == _KEPT:
            core = whole.locate(start_s + rules.trim_s, stop_s - rules.trim_s)
            fates[core] = np.where(valid[core], _KEPT, _INVALID)
            runs[stage].append(whole.select(core).select(valid[core]))
    return Selection(
        runs,
        {
            "rule": list(RULES),
            "recordings": [int(rejected), *[0] * (len(RULES) - 2), int(not rejected)],
            "runs": run_counts.tolist(),
            "intervals": np.bincount(fates, minlength=len(RULES)).tolist(),
        },
    )


def _find_valid(whole: Run, rules: ExclusionRules) -> Bools:
    # Rounded, so that an interval exactly on a limit is judged alike all night.
    rr_s = whole.rr_s.round(9)
    steps_s = np.abs(np.diff(rr_s, prepend=rr_s[:1])).round(9)
    return (rr_s > rules.min_rr_s) & (rr_s < rules.max_rr_s) & (steps_s <= rules.max_step_s)


def _too_many_invalid(valid: Bools, rules: ExclusionRules) -> bool:
    return len(valid) == 0 or 100 * int((~valid).sum()) > rules.max_invalid_pct * len(valid)


def _judge(valid: Bools, duration_s: float, rules: ExclusionRules) -> int:
    if duration_s < rules.min_run_s:
        return _SHORT
    return _NOISY if _too_many_invalid(valid, rules) else _KEPT
