"""The sequence network as a scikit-learn classifier."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch.nn.functional import cross_entropy

from hypnobeat.domain.arrays import Floats, Ints, find_runs
from hypnobeat.domain.hypnogram import UNSCORED
from hypnobeat.features.sequence import prepare_sequence
from hypnobeat.features.tachogram import SAMPLES_PER_EPOCH
from hypnobeat.models.neural.batches import Batches
from hypnobeat.models.neural.layers import Network
from hypnobeat.models.neural.offsets import NightOffsets
from hypnobeat.models.tasks import ASLEEP
from hypnobeat.workers.progress import track

_BATCH_EPOCHS = 4096
_MOST_CROPS = 32


class TachogramNetwork(ClassifierMixin, BaseEstimator):
    """Labels each epoch from the whole night's tachogram.

    Rows of `X` are consecutive epochs of the feature set `tachogram`. `nights` gives each row's
    night; without it all rows are one night. A label of -1 marks an epoch to learn nothing from,
    and -2 one that is of any class but `wake_class`. The rows that `variant` marks, such as N1
    within light sleep, get an output of their own in training, which a prediction adds back.

    Parameters
    ----------
    steps : number of optimiser steps.
    width, wave_width : channels across epochs, and in the waveform's encoder (0 for none).
    dilations : how many epochs apart each convolution looks.
    crop_epochs : length of a training crop, a multiple of 4.
    wake_class : the label of wake, if hours of it are to be added to some training nights.
    uneven_class : a label of which each training night may have more or less, for unseen reasons.
    """

    def __init__(
        self,
        steps: int = 1200,
        width: int = 64,
        wave_width: int = 24,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 1, 2),
        crop_epochs: int = 256,
        dropout: float = 0.2,
        learning_rate: float = 6e-3,
        weight_decay: float = 0.3,
        wake_class: int | None = None,
        uneven_class: int | None = None,
        random_state: int = 0,
    ) -> None:
        self.steps = steps
        self.width = width
        self.wave_width = wave_width
        self.dilations = dilations
        self.crop_epochs = crop_epochs
        self.dropout = dropout
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.wake_class = wake_class
        self.uneven_class = uneven_class
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        nights: ArrayLike | None = None,
        variant: ArrayLike = False,
    ) -> Self:
        tachogram, labels = validate_data(self, X, y, dtype="f", ensure_all_finite="allow-nan")
        if tachogram.shape[1] != SAMPLES_PER_EPOCH:
            raise ValueError(f"X must have the {SAMPLES_PER_EPOCH} columns of the set 'tachogram'")
        self.classes_ = np.unique(labels[labels >= 0])
        fine = 2 * labels.astype(int) + np.asarray(variant, bool)
        kinds = np.unique(fine[labels >= 0])
        codes = np.where(labels < 0, labels, np.searchsorted(kinds, fine))
        output_of = {kind // 2: index for index, kind in enumerate(kinds) if kind % 2 == 0}
        wake, uneven = output_of.get(self.wake_class), output_of.get(self.uneven_class)
        parts = [(tachogram[rows], codes[rows]) for rows in _split_nights(len(codes), nights)]
        batches = Batches(
            parts,
            (min(_BATCH_EPOCHS // self.crop_epochs, _MOST_CROPS), self.crop_epochs),
            wake,
            np.random.default_rng(self.random_state),
        )
        with _repeatable(self.random_state):
            self.network_ = self._build(torch.from_numpy(batches.list_descriptors()), kinds // 2)
            offsets = None if uneven is None else NightOffsets(len(parts), uneven)
            self._optimise(batches, wake, offsets)
        self.network_.eval()
        return self

    def predict_proba(self, X: ArrayLike, nights: ArrayLike | None = None) -> Floats:
        check_is_fitted(self)
        tachogram = validate_data(self, X, dtype="f", ensure_all_finite="allow-nan", reset=False)
        probabilities = np.empty((len(tachogram), len(self.classes_)))
        for rows in _split_nights(len(tachogram), nights):
            inputs = map(torch.from_numpy, prepare_sequence(tachogram[rows]).as_batch())
            with torch.no_grad():
                padded = self.network_.estimate(*inputs)[0].numpy()
            probabilities[rows] = padded[: rows.stop - rows.start]
        return probabilities

    def predict(self, X: ArrayLike, nights: ArrayLike | None = None) -> Ints:
        best = self.predict_proba(X, nights).argmax(axis=1)
        return self.classes_[best]

    def _build(self, descriptors: torch.Tensor, output_classes: Ints) -> Network:
        mean, spread = descriptors.mean(0), descriptors.std(0) + 0.02
        shape = self.width, self.wave_width, self.dilations, self.dropout
        membership = torch.from_numpy(output_classes[:, None] == self.classes_).float()
        return Network(mean, spread, membership, *shape)

    def _optimise(self, batches: Batches, wake: int | None, offsets: NightOffsets | None) -> None:
        network = self.network_
        named = dict(network.named_parameters())
        matrices = [named.pop(n) for n in list(named) if named[n].ndim == 2 and "head" not in n]
        # Muon reaches in hundreds of steps what Adam needs thousands for.
        optimisers = (
            torch.optim.Muon(
                matrices,
                weight_decay=self.weight_decay,
                momentum=0.9,
                adjust_lr_fn="match_rms_adamw",
            ),
            torch.optim.AdamW(named.values(), weight_decay=0.0, fused=True),
        )
        half = _has_fast_bfloat16()
        for step in track(range(self.steps), "Training the network"):
            descriptors, wave, present, labels, nights = map(torch.from_numpy, next(batches))
            if half:
                wave, present = wave.bfloat16(), present.bfloat16()
            with torch.autocast("cpu", enabled=half):
                logits = network(descriptors, wave, present).float().transpose(1, 2)
            if offsets is not None:
                logits = offsets.shift(logits, labels, nights)
            network.zero_grad()
            _measure_loss(logits, labels.long(), wake).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            rate = self.learning_rate * min((step + 1) / self.steps / 0.05, 1 - step / self.steps)
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = rate
                optimiser.step()


def _measure_loss(logits: torch.Tensor, labels: torch.Tensor, wake: int | None) -> torch.Tensor:
    loss = cross_entropy(logits, labels.clamp(UNSCORED), ignore_index=UNSCORED, reduction="none")
    if wake is not None:
        asleep = logits[:, torch.arange(logits.shape[1]) != wake].logsumexp(1) - logits.logsumexp(1)
        # Half weight, as a minute of apnea often holds the arousal that ends it.
        loss = loss - 0.5 * asleep * (labels == ASLEEP)
    return loss.mean()


def _split_nights(n_rows: int, nights: ArrayLike | None) -> list[slice]:
    starts, stops = find_runs(np.zeros(n_rows) if nights is None else np.asarray(nights))
    if stops[-1] != n_rows:
        raise ValueError("nights must have one entry for each row of X")
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _has_fast_bfloat16() -> bool:
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed torch and use one thread, so that a run is the same in any process."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)
