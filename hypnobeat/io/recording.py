"""Read a recording."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from hypnobeat.domain.signals import Beats, Ecg
from hypnobeat.io.options import NO_OPTIONS, ReadOptions


@dataclass(frozen=True, eq=False)
class Recording:
    """Either candidate ECG leads or beats."""

    name: str
    source: str
    leads: tuple[Ecg, ...] = ()
    beats: Beats | None = None
    start: datetime | None = None
    simulated: bool = False
    warnings: tuple[str, ...] = ()


def night_name(path: Path | str) -> str:
    return Path(path).name.split(".")[0]


def read_recording(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Recording:
    path = Path(path)
    name, source = night_name(path), str(path)
    simulated = name.startswith("simulated")
    if path.suffix == ".edf":
        import edfio

        signals = [s for s in edfio.read_edf(path).signals if s.sampling_frequency >= 100]
        leads = [Ecg(s.digital, s.sampling_frequency, s.label) for s in signals if "ECG" in s.label]
        return Recording(name, source, tuple(leads), simulated=simulated)
    if path.suffix == ".hea":
        import wfdb

        base = str(path.with_suffix(""))
        if path.with_suffix(".dat").exists():
            r = wfdb.rdrecord(base)
            leads = [Ecg(r.p_signal[:, i], r.fs, n) for i, n in enumerate(r.sig_name)]
            return Recording(name, source, tuple(leads))
        header = wfdb.rdheader(base)
        marks = wfdb.rdann(base, "ecg" if path.with_suffix(".ecg").exists() else "qrs")
        times = marks.sample[np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ?"))] / header.fs
        return Recording(name, source, beats=Beats(times, header.sig_len / header.fs))
    times = np.loadtxt(path, skiprows=1)
    return Recording(name, source, beats=Beats(times, float(times[-1])), simulated=simulated)
