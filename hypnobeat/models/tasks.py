"""What a model is trained to tell."""

from dataclasses import dataclass

import numpy as np

from hypnobeat.domain.arrays import Bools, Floats, fit_length
from hypnobeat.domain.hypnogram import STAGE_NAMES

# A training label for an epoch of which only this is known: its stage is not wake.
ASLEEP = -2


@dataclass(frozen=True)
class Task:
    """Every estimator works on 30 s epochs; a task's own step may span several of them."""

    name: str
    classes: tuple[str, ...]
    epochs_per_step: int
    step_name: str

    def pool(self, per_epoch: Floats, scorable: Bools) -> Floats:
        """Return each step's mean over its scorable epochs, and NaN where it has none."""
        n_steps = -(-len(scorable) // self.epochs_per_step)
        shape = (n_steps, self.epochs_per_step, -1)
        known = np.where(scorable[:, None], per_epoch, 0)
        sums = fit_length(known, n_steps * self.epochs_per_step, 0).reshape(shape).sum(axis=1)
        counts = fit_length(scorable, n_steps * self.epochs_per_step, 0).reshape(shape).sum(axis=1)
        return sums / np.where(counts > 0, counts, np.nan)


STAGES = Task("stages", STAGE_NAMES, 1, "epoch")
APNEA = Task("apnea", ("normal", "apnea"), 2, "minute")
TASKS = {task.name: task for task in (STAGES, APNEA)}
