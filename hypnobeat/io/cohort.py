"""Find the nights of a cohort."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

from hypnobeat.io.recording import night_name


@dataclass(frozen=True)
class NightFiles:
    """The files of one night."""

    name: str
    cohort: str
    subject: str
    recording: Path
    scoring: tuple[Path, ...] = ()
    ahi: float | None = None
    attributes: dict[str, str] = field(default_factory=dict)


def find_nights(cohort: Path) -> list[NightFiles]:
    rows = {}
    if (cohort / "subjects.csv").exists():
        lines = (cohort / "subjects.csv").read_text().splitlines()
        rows = {row.pop("record"): row for row in csv.DictReader(lines)}
    nights = []
    for path in sorted(cohort.iterdir()):
        if path.name.endswith((".hea", ".beats.csv", ".edf")):
            name = night_name(path)
            row = rows.get(name, {})
            files = [cohort / (name + e) for e in (".st", ".apn", ".stages.csv", ".apnea.csv")]
            subject, ahi = row.pop("subject", name), row.pop("ahi", "")
            scoring = tuple(file for file in files if file.exists())
            index = float(ahi) if ahi else None
            nights.append(NightFiles(name, cohort.name, subject, path, scoring, index, row))
    return nights


def source_files(files: NightFiles) -> list[Path]:
    return sorted(files.recording.parent.glob(f"{files.name}.*"))
