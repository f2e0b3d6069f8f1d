"""A night's figures in words, for the terminal and the pages."""

from typing import Any

MISSING = "–"
STAGE_LABELS = {"wake": "Wake", "light": "Light", "deep": "Deep", "rem": "REM"}


def format_minutes(minutes: float | None) -> str:
    if minutes is None:
        return MISSING
    hours, rest = divmod(int(minutes + 0.5), 60)
    return f"{hours} h {rest:02d} min" if hours else f"{rest} min"


def format_number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    return MISSING if value is None else f"{value:,.{decimals}f} {unit}".rstrip()


def format_percent(value: float | None) -> str:
    return format_number(value, unit="%")


def format_ahi(ahi: float | None) -> str:
    """Return one decimal, rounded down: 4.97 must not read 5.0 beside the class below 5."""
    return MISSING if ahi is None else f"{int(ahi * 10 + 1e-6) / 10:.1f}"


def describe_night(summary: dict[str, Any]) -> str:
    """Return a few lines with the main figures of `summarize`'s result."""
    sleep = summary["sleep"]
    shares = ", ".join(
        f"{label} {format_percent(sleep[f'{label.lower()}_pct'])}"
        for label in ("light", "deep", "REM")
    )
    rows = {
        "Sleep": f"{format_minutes(sleep['total_sleep_min'])} of "
        f"{format_minutes(sleep['recording_min'])}, "
        f"efficiency {format_percent(sleep['efficiency_pct'])}",
        "Stages": shares,
        "AHI": _describe_ahi(summary),
        "Signal": f"{format_percent(summary['quality']['usable_pct'])} usable",
    }
    if scores := (summary["agreement"] or {}).get("stages"):
        rows["Scorer"] = (
            f"same stage in {format_percent(100 * scores['accuracy'])} of epochs, "
            f"kappa {format_number(scores['kappa'], 2)}"
        )
    kind = "simulated night, model-labelled" if summary["simulated"] else "model-labelled"
    lines = [f"  {label:<8}{text}" for label, text in rows.items()]
    return "\n".join([f"{summary['name']} ({kind})", *lines]).replace(MISSING, "n/a")


def _describe_ahi(summary: dict[str, Any]) -> str:
    if summary["ahi"] is None:
        return f"not estimated: {summary['ahi_reason']}"
    low, high = map(format_ahi, summary["ahi_interval"])
    return (
        f"{format_ahi(summary['ahi'])} per hour (90 % interval {low} to {high}), "
        f"severity: {summary['severity']}"
    )
