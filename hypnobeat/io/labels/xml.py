"""Stages and events from NSRR and Compumedics Profusion XML."""

import math
import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from hypnobeat.domain.constants import EPOCH_S
from hypnobeat.domain.errors import InputError
from hypnobeat.io.files import damaged
from hypnobeat.io.labels.marks import Marks, Spans, make_spans, sort_marks
from hypnobeat.io.labels.vocabulary import find_event, find_stage, parse_coding
from hypnobeat.io.limits import MAX_XML_BYTES
from hypnobeat.io.options import ReadOptions
from hypnobeat.io.text.clock import make_start
from hypnobeat.io.text.decoding import read_text
from hypnobeat.io.text.words import quote

_FORMATS = {"PSGAnnotation": "NSRR XML", "CMPStudyConfig": "Profusion XML"}


def read_xml_marks(path: Path, options: ReadOptions) -> Marks:
    """Return the scored events and, in Profusion's layout, the list of stages."""
    root = _parse(path)
    if root.tag not in _FORMATS:
        cause = f"it is XML with the root {quote(root.tag)}"
        raise InputError(path, cause, "Export the scoring as NSRR or Profusion XML, or as a table")
    events = root.findall("ScoredEvents/ScoredEvent")
    labels = [_text(event, "EventConcept") or _text(event, "Name") for event in events]
    onsets_s = np.array([_number(_text(event, "Start")) for event in events])
    durations_s = np.array([_number(_text(event, "Duration")) for event in events])
    for index in np.flatnonzero(np.isnan(onsets_s)):
        if find_stage(labels[index]) is not None or find_event(labels[index]) is not None:
            raise damaged(path, f"event {index + 1}, {quote(labels[index])}, has no valid start")
    marks = sort_marks(path, _FORMATS[root.tag], onsets_s, durations_s, labels)
    return replace(marks, stages=_read_stage_list(path, root) or marks.stages, start=_start(events))


def _parse(path: Path) -> Element:
    try:
        root = fromstring(read_text(path, MAX_XML_BYTES).strip())
    except DefusedXmlException as error:
        cause = "it declares XML entities, which are never expanded"
        raise InputError(path, cause, "Remove its DOCTYPE") from error
    except (ParseError, ValueError) as error:
        raise damaged(path, f"it is not well-formed XML ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _text(element: Element, tag: str) -> str:
    return " ".join((element.findtext(tag) or "").split())


def _number(text: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if abs(value) < 1e30 else math.nan


def _read_stage_list(path: Path, root: Element) -> Spans | None:
    numbers = [(element.text or "").strip() for element in root.findall("SleepStages/SleepStage")]
    coding = {str(number): stage for number, stage in parse_coding("rk").items()}
    if unknown := [number for number in numbers if number not in coding]:
        raise damaged(path, f"{quote(unknown[0])} is not one of Profusion's stages")
    epoch_s = _number(_text(root, "EpochLength") or str(EPOCH_S))
    if numbers and not epoch_s >= 1:
        raise damaged(path, "its epoch length is not valid")
    onsets_s = np.arange(len(numbers)) * epoch_s
    return make_spans(onsets_s, np.full(len(numbers), epoch_s), map(coding.get, numbers))


def _start(events: list[Element]) -> datetime | None:
    """Return the time of day at second 0. The date beside it is a stand-in in NSRR's files."""
    for event in events:
        clock = re.search(r"(\d\d)[.:](\d\d)[.:](\d\d)$", _text(event, "ClockTime"))
        if clock and _text(event, "EventConcept").lower() == "recording start time":
            numbers = tuple(map(int, clock.groups()))
            return make_start((), numbers) if any(numbers) else None
    return None
