"""Intervals from Garmin FIT files."""

import io
import warnings
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from hypnobeat.domain.errors import InputError
from hypnobeat.io.files import damaged, read_whole
from hypnobeat.io.limits import MAX_ANNOTATION_BYTES
from hypnobeat.io.options import ReadOptions
from hypnobeat.io.signals.content import Recording
from hypnobeat.io.signals.intervals import reconcile, sum_intervals
from hypnobeat.io.text.clock import UTC_WARNING

_FIT_START = datetime(1989, 12, 31)
# Smaller timestamps count from the moment when the device was switched on.
_FIRST_DATE_S = 0x10000000
_BEATS_PER_STAMP = 30


@dataclass
class _Log:
    """Intervals carry no time, so each takes that of the next record written after it."""

    rr_s: list[float] = field(default_factory=list)
    stamps_s: list[float] = field(default_factory=list)
    first_s: float | None = None
    zone_s: float | None = None
    warnings: list[str] = field(default_factory=list)

    def add(self, message: Any) -> None:
        stamp_s = message.get_value("timestamp", fallback=None, raw_value=True)
        if message.name == "hrv":
            values = message.get_value("time", fallback=None)
            values = values if isinstance(values, tuple) else (values,)
            self.rr_s += [float(value) for value in values if value and 0 < value < 65.535]
        elif message.name in ("record", "event") and isinstance(stamp_s, int):
            self.first_s = stamp_s if self.first_s is None else self.first_s
            self.stamps_s += [stamp_s] * (len(self.rr_s) - len(self.stamps_s))
        elif message.name == "activity" and isinstance(stamp_s, int):
            local_s = message.get_value("local_timestamp", fallback=None, raw_value=True)
            if isinstance(local_s, int) and abs(local_s - stamp_s) <= 14 * 3600:
                self.zone_s = local_s - stamp_s


def read_fit(path: Path, options: ReadOptions) -> Recording:
    """Return the beats in the `hrv` messages; the records between them show lost beats."""
    log = _read_log(path)
    if len(log.rr_s) < 2:
        cause = "it holds no beat-to-beat intervals"
        raise InputError(path, cause, "Record with a chest strap and the watch's 'Log HRV' setting")
    rr_s, first_s = np.array(log.rr_s), log.first_s
    if len(set(log.stamps_s)) * _BEATS_PER_STAMP > len(rr_s) > _BEATS_PER_STAMP:
        last_stamped = len(log.stamps_s)
        stamps_s = np.r_[log.stamps_s, log.stamps_s[-1] + np.cumsum(rr_s[last_stamped:])]
        beats, first_s, notes = reconcile(path, rr_s, stamps_s)
    else:
        beats, notes = sum_intervals(path, rr_s)
    start = None
    if first_s is not None and _FIRST_DATE_S <= first_s < 2**32:
        start = _FIT_START + timedelta(seconds=first_s + (log.zone_s or 0))
        notes += [UTC_WARNING] if log.zone_s is None else []
    return Recording(beats=beats, start=start, warnings=(*log.warnings, *notes), format="FIT")


def _read_log(path: Path) -> _Log:
    import fitdecode

    log, content = _Log(), io.BytesIO(read_whole(path, MAX_ANNOTATION_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            checked = fitdecode.CrcCheck.RAISE
            for frame in fitdecode.FitReader(content, processor=None, check_crc=checked):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA:
                    log.add(frame)
    except fitdecode.FitEOFError:
        log.warnings.append("The file is cut short; it was read as far as it goes.")
    # Damaged definitions make the decoder fail with errors of many types.
    except Exception as error:
        raise damaged(path, "the FIT data is damaged") from error
    return log
