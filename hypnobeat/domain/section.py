"""A part of a results page, free of any markup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Section:
    """A heading with plain text, a table given by its columns, PNG figures and notes."""

    heading: str
    text: str = ""
    table: Mapping[str, Sequence[Any]] | None = None
    figures: Sequence[Path] = ()
    notes: Sequence[str] = ()
