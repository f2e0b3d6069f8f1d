"""Stage nights with SleepECG; runs in SleepECG's environment, without hypnobeat.

Usage: run_sleepecg.py OUT.json INPUT...

An input is an EDF file whose first signal is ECG, or an NPY file of beat times. The output has
the stages of each input, and the seconds spent in each step.
"""

import datetime
import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

seconds: dict[str, float] = defaultdict(float)


@contextmanager
def step(name: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[name] += time.perf_counter() - began


def main(out: str, *inputs: str) -> None:
    with step("imports"):
        import edfio
        import numpy as np
        import sleepecg
    with step("load the model"):
        classifier = sleepecg.load_classifier("wrn-gru-mesa-weighted", "SleepECG")
    stages = []
    for path in inputs:
        with step("read and detect beats"):
            if path.endswith(".npy"):
                times_s = np.load(path)
            else:
                ecg = edfio.read_edf(path).signals[0]
                rate_hz = ecg.sampling_frequency
                times_s = sleepecg.detect_heartbeats(ecg.data, rate_hz) / rate_hz
        with step("features and model"):
            # The model asks for a start time, an age and a sex, which most nights here lack.
            record = sleepecg.SleepRecord(
                sleep_stage_duration=30,
                recording_start_time=datetime.time(23),
                heartbeat_times=times_s,
                subject_data=sleepecg.SubjectData(gender=sleepecg.Gender.MALE, age=50),
            )
            stages.append(sleepecg.stage(classifier, record, return_mode="str").tolist())
    Path(out).write_text(json.dumps({"stages": stages, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
