"""Checking a study's settings, and changing them from the command line."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from hypnobeat.domain.errors import InputError


def require_range(settings: Any, **ranges: tuple[float, float]) -> None:
    """Raise InputError unless each named setting lies within its (lowest, highest) value."""
    for name, (lowest, highest) in ranges.items():
        value = getattr(settings, name)
        if not lowest <= value <= highest:
            span = f"{lowest:g} to {highest:g}" if highest < math.inf else f"at least {lowest:g}"
            raise InputError(name, f"{value:g} is out of range", f"Give {span}")


def override(settings: Any, assignments: Sequence[str]) -> Any:
    """Return the dataclass `settings` changed by assignments such as "trim_s=30"."""
    defaults, changes = asdict(settings), {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name not in defaults:
            cause = f"this study has no setting {name!r}"
            raise InputError("--set", cause, f"Choose from {', '.join(defaults)}")
        changes[name] = _parse(name, text, type(defaults[name]))
    return replace(settings, **changes)


def _parse(name: str, text: str, kind: type) -> Any:
    try:
        return {"yes": True, "no": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        expected = {bool: "yes or no", int: "a whole number"}.get(kind, "a number")
        raise InputError("--set", f"{name} cannot be {text!r}", f"Give {expected}") from None
