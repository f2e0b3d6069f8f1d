"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

Cohorts = Annotated[
    list[Path], Argument(metavar="COHORT...", help="Folders of nights, or manifest CSV files.")
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="Folder for the results.")]
OutFile = Annotated[Path, Option("--out", metavar="FILE", help="File to write.")]
ModelFiles = Annotated[
    list[Path] | None,
    Option("--model", metavar="FILE", help="Your own model, in place of the bundled one."),
]
Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="The same seed gives the same result.")]
Jobs = Annotated[int, Option(min=1, help="Number of processes.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler ('cluster' extra).")
]

Channel = Annotated[str | None, Option(help="The ECG channel or column, if not found by itself.")]
Rate = Annotated[
    float | None, Option("--fs", metavar="HZ", help="Sampling rate, if the file does not give it.")
]
Unit = Annotated[str | None, Option(metavar="ms|s", help="Unit of the intervals in a text file.")]
StageCoding = Annotated[
    str | None, Option(metavar="CODING", help="What the numbers in a file of stages mean.")
]


def check_feature_sets(given: Any) -> Any:
    """Refuse an unknown set as bad usage, and spread `a,b` over a repeatable option."""
    from hypnobeat.domain.errors import InputError
    from hypnobeat.features.sets import list_families

    single = isinstance(given, str)
    names = [given] if single else [name for text in given or () for name in text.split(",")]
    names = [name.replace(" ", "").lower() for name in names]
    try:
        for name in names:
            list_families(name)
    except InputError as error:
        raise BadParameter(f"{error.cause}. {error.remedy}.") from error
    return names[0] if single else names
