"""Stages, events and apnea minutes from a text table.

This covers hypnobeat's own tables, the exports of RemLogic, Noxturnal and DOMINO, and plain lists.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hypnobeat.domain.constants import EPOCH_S, MINUTE_S
from hypnobeat.io.labels.columns import ScoringColumns, find_scoring_columns, open_scoring_table
from hypnobeat.io.labels.grid import usual_step_s
from hypnobeat.io.labels.marks import Marks, Spans, make_spans, sort_marks
from hypnobeat.io.labels.timing import Timing, read_timing
from hypnobeat.io.labels.ucd import is_ucd_stage_file
from hypnobeat.io.labels.vocabulary import (
    Stage,
    decode_numbers,
    find_event,
    find_stage,
    means_no_stage,
)
from hypnobeat.io.options import ReadOptions
from hypnobeat.io.text.column import MISSING, Column
from hypnobeat.io.text.rows import Rows
from hypnobeat.io.text.table import Table

_STATED_EPOCH = re.compile(
    r"(?:rate|epoch[ _]?(?:length|duration))\W{1,5}([1-9]\d?)(?: ?s|\W*$)", re.I
)
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,4}([.,]0*)?|-?[0-9]\.0+e\+00", re.I)
_APNEA_LABELS = {
    **dict.fromkeys(("1", "a", "apnea", "apnoea", "true", "yes", "y"), 1),
    **dict.fromkeys(("0", "n", "normal", "false", "no"), 0),
    **dict.fromkeys(("-1", "?", "unscored", *MISSING), -1),
}


def read_table_marks(path: Path, options: ReadOptions) -> Marks:
    """Return whatever a table scores."""
    table = open_scoring_table(path)
    rows = table.read()
    rows.refuse_extra_cells()
    columns = _with_plain_stages(find_scoring_columns(table, rows), rows)
    marks = Marks(path, _name_format(table), warnings=_mention_title(table))
    if not rows or (columns.stage, columns.label, columns.apnea) == (None, None, None):
        lists_events = (
            not rows
            and columns.label is not None
            and (columns.stage, columns.epoch) == (None, None)
        )
        is_flow = bool(table.preamble) and table.preamble[0].lower().startswith("signal id: flow")
        return replace(marks, events=Spans() if lists_events or is_flow else None)
    only_minutes = columns.stage is None and columns.label is None
    timing = read_timing(rows, columns, _find_step_s(table, MINUTE_S if only_minutes else EPOCH_S))
    if columns.label is not None:
        labels = rows.column(columns.label).cells
        marks = sort_marks(path, marks.format, timing.onsets_s, timing.durations_s, labels)
    if columns.stage is not None and marks.stages is None and _lists_epochs(columns, timing):
        coding = options.stage_coding or ("ucd" if is_ucd_stage_file(path) else None)
        stages = _read_stages(rows.column(columns.stage), coding)
        durations_s = timing.durations_s if marks.events is None else timing.durations_s * np.nan
        marks = replace(marks, stages=make_spans(timing.onsets_s, durations_s, stages))
    if columns.apnea is not None:
        minutes = _read_minutes(rows.column(columns.apnea))
        marks = replace(marks, minutes=make_spans(timing.onsets_s, timing.durations_s, minutes))
    return replace(
        marks,
        start=timing.start,
        needs_clock=timing.start is not None,
        model_labelled=bool(table.find({"pwake", "prem"})),
        warnings=marks.warnings + timing.warnings,
    )


def _name_format(table: Table) -> str:
    title = table.preamble[0] if table.preamble else ""
    if title.startswith("RemLogic"):
        return "RemLogic text"
    return "DOMINO text" if title.startswith("Signal ID") else "text: scoring"


def _mention_title(table: Table) -> tuple[str, ...]:
    """In a bare list, a first stage that was taken for a title would shift all the others."""
    if len(table.names) > 1 or table.find({"stage", "stages", "sleepstage", "apnea", "hypnogram"}):
        return ()
    if not table.has_header:
        return ()
    return (f"{table.source.name}: line {table.first_line} was taken as the first epoch.",)


def _find_step_s(table: Table, default_s: float) -> float:
    stated = (_STATED_EPOCH.search(line[:200]) for line in table.preamble)
    return next((float(match[1]) for match in stated if match), default_s)


def _with_plain_stages(columns: ScoringColumns, rows: Rows) -> ScoringColumns:
    """Read a column of labels that is all about stages strictly, so that no odd word slips by."""
    if columns.label is None or columns.stage is not None:
        return columns
    cells = rows.column(columns.label).cells
    is_mixed = (columns.duration, columns.end) != (None, None) and any(
        find_stage(cell) is None and not _WHOLE_NUMBER.fullmatch(cell) for cell in set(cells)
    )
    has_stages = any(find_stage(cell) is not None for cell in set(cells))
    if is_mixed or not has_stages or any(find_event(cell) is not None for cell in set(cells)):
        return columns
    return replace(columns, stage=columns.label, label=None)


def _lists_epochs(columns: ScoringColumns, timing: Timing) -> bool:
    """In a list of events, a column of stages only says in which stage each event fell."""
    if columns.label is None:
        return True
    steps_s = np.diff(timing.onsets_s)
    step_s = usual_step_s(timing.onsets_s) or np.inf
    return step_s <= MINUTE_S and np.isclose(steps_s, step_s, atol=0.1).mean() > 0.9


def _read_stages(column: Column, coding: str | None) -> list[Stage]:
    distinct = dict.fromkeys(column.cells)
    numbers = {c: int(float(c.replace(",", "."))) for c in distinct if _WHOLE_NUMBER.fullmatch(c)}
    stage_of = {cell: find_stage(cell) for cell in distinct if cell not in numbers}
    for cell, stage in stage_of.items():
        if stage is None and not means_no_stage(cell):
            remedy = "Use W, N1, N2, N3, R, or wake, light, deep, rem, and ? for unscored"
            raise column.error(column.cells.index(cell), "is not a sleep stage", remedy)
    # Beside the words for wake and REM, 1 to 4 can only be the stages of NREM.
    has_words = Stage.REM in stage_of.values() or Stage.WAKE in stage_of.values()
    if has_words and set(numbers.values()) <= {1, 2, 3, 4}:
        coding = "rk"
    if numbers:
        coded = decode_numbers(column.source, sorted(set(numbers.values())), coding)
        stage_of |= {cell: coded[number] for cell, number in numbers.items()}
    return [Stage.UNSCORED if (stage := stage_of[cell]) is None else stage for cell in column.cells]


def _read_minutes(column: Column) -> list[int]:
    labels = []
    for index, cell in enumerate(column.cells):
        word = str(int(float(cell.replace(",", ".")))) if _WHOLE_NUMBER.fullmatch(cell) else cell
        if word.lower() not in _APNEA_LABELS:
            raise column.error(index, "is not an apnea label", "Use 1, 0, or nothing for unscored")
        labels.append(_APNEA_LABELS[word.lower()])
    return labels
