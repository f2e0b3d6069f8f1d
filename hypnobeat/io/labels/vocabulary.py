"""The words and numbers that scorers use for stages and breathing events."""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache

from hypnobeat.domain.apnea import EVENT_KINDS
from hypnobeat.domain.errors import AmbiguousInputError, InputError
from hypnobeat.io.text.words import fold, quote, quote_all


class Stage(IntEnum):
    """A stage as finely as files tell them apart; N1 to N4 equal their depth."""

    UNSCORED = -1
    WAKE = 0
    N1 = 1
    N2 = 2
    N3 = 3
    N4 = 4
    REM = 5
    LIGHT = 6
    DEEP = 7


OBSTRUCTIVE, CENTRAL, MIXED, HYPOPNEA = range(len(EVENT_KINDS))
UNTYPED_APNEA = len(EVENT_KINDS)

STAGE_CODINGS = {
    "rk": "0=wake,1=N1,2=N2,3=N3,4=N4,5=rem,6=?,7=?,8=?,9=?,-1=?",
    "yasa": "0=wake,1=N1,2=N2,3=N3,4=rem,-1=?,-2=?",
    "aasm": "0=wake,1=N1,2=N2,3=N3,4=rem,5=rem,9=?,-1=?",
    "ucd": "0=wake,1=rem,2=N1,3=N2,4=N3,5=N4,6=?,7=?,8=?",
    "sleepecg": "0=?,1=N3,2=N2,3=N1,4=rem,5=wake",
    "hypnobeat": "0=wake,1=light,2=deep,3=rem,-1=?",
}

_STAGE_WORDS = {
    Stage.WAKE: "w|wk|a?wake|wakefulness|wach|eveil|veille|vigilia|despierto|veglia|[sn]0",
    Stage.N1: "(n|s|nrem|nonrem)1",
    Stage.N2: "(n|s|nrem|nonrem)2",
    Stage.N3: "(n|s|nrem|nonrem)3",
    Stage.N4: "(n|s|nrem|nonrem)4",
    Stage.REM: "r|rem|paradoxal|remschlaf",
    Stage.LIGHT: "light|core|leicht|leichtschlaf|leger|n1n2",
    Stage.DEEP: "deep|sws|slowwave|tief|tiefschlaf|profond|n3n4",
    Stage.UNSCORED: "unscored|notscored|unstaged|nostage|mt|movementtime",
}
_STAGE_FILLERS = {
    "sleep",
    "stage",
    "stadium",
    "schlafstadium",
    "stade",
    "sommeil",
    "fase",
    "asleep",
}
_NUMBERED_STAGES = {str(stage.value): stage for stage in Stage if 0 <= stage <= Stage.REM}
# These mean "no stage" in a column of stages, but are events of their own in a mixed list.
_NO_STAGE = re.compile(
    r"|a|m|u|na|n a|ns|nan|art|arte?i?fa[ck]t|uns|mvt|movement|bewegung|mouvement|unknown|undefined"
    r"|none|indeterminate|lights?( on| off)"
)

_APNEA = re.compile(r"apn(ea|oea|ee|oe|eia|eu)[sn]?")
_HYPOPNEA = re.compile(r"hypopn(ea|oea|ee|oe|eia|eu)[sn]?|h[iy]popnea|ipopnea|hyp")
_KIND_WORDS = {
    OBSTRUCTIVE: re.compile(r"o|obs|obst|obstr|obstru[ck]tiv[ea]?|ostruttiva"),
    CENTRAL: re.compile(r"c|cen|cent|[cz]entrale?"),
    MIXED: re.compile(r"m|mix|mixed|mixte|mixta|mista|gemischte?"),
}
_EVENT_FILLERS = {"a", "sleep", "event", "resp", "respiratory", "unclassified", "unknown"}
_ABBREVIATIONS = {
    **dict.fromkeys(("oa", "osa"), OBSTRUCTIVE),
    **dict.fromkeys(("ca", "csa"), CENTRAL),
    "msa": MIXED,
    **dict.fromkeys(("oh", "hypo"), HYPOPNEA),
}


def _bare(label: str) -> str:
    """Cut off the channel that EDF+ appends, and the second spelling that NSRR does."""
    return re.split(r"@@|\|", label[:200])[0]


@lru_cache(maxsize=4096)
def find_stage(label: str) -> Stage | None:
    """Return the stage that a label names in so many words. A bare number names none."""
    text = _bare(label)
    words = re.sub(r"^(stage|stadium)(?=\w)", r"\1 ", fold(text)).split()
    core = "".join(word for word in words if word not in _STAGE_FILLERS)
    if len(core) < len("".join(words)):
        if core in _NUMBERED_STAGES:
            return _NUMBERED_STAGES[core]
        if "?" in text or (core and _NO_STAGE.fullmatch(core)):
            return Stage.UNSCORED
    return next((stage for stage, names in _STAGE_WORDS.items() if re.fullmatch(names, core)), None)


def means_no_stage(label: str) -> bool:
    return bool(_NO_STAGE.fullmatch(fold(label)))


@lru_cache(maxsize=4096)
def find_event(label: str) -> int | None:
    """Return the kind of breathing event, or None: an "apnea arousal" is an arousal."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _bare(label))
    words = re.split(r"\b(?:with|w|mit|avec)\b|\d", fold(spaced))[0].split()
    if len(words) == 1 and words[0] in _ABBREVIATIONS:
        return _ABBREVIATIONS[words[0]]
    kinds = [kind for kind, names in _KIND_WORDS.items() if any(map(names.fullmatch, words))]
    known = (_APNEA, _HYPOPNEA, *_KIND_WORDS.values())
    if any(w not in _EVENT_FILLERS and not any(p.fullmatch(w) for p in known) for w in words):
        return None
    if any(map(_HYPOPNEA.fullmatch, words)):
        return HYPOPNEA
    if any(map(_APNEA.fullmatch, words)):
        return kinds[0] if kinds else UNTYPED_APNEA
    return kinds[0] if len(kinds) == 1 and max(map(len, words)) > 4 else None


def sounds_like_event(label: str) -> bool:
    """Return whether a label that was not understood might still be a breathing event."""
    words = fold(label)
    is_other = re.search(r"arousal|desat|minute|eveil", words)
    return bool(re.search(r"pn(ea|oe|ee)|^unsure", words)) and not is_other


def parse_coding(coding: str) -> dict[int, Stage]:
    """Return the stage of each number, from a coding's name or from `0=wake,1=N1,...`."""
    stages = {}
    for entry in STAGE_CODINGS.get(fold(coding).replace(" ", ""), coding).split(","):
        number, _, word = entry.partition("=")
        stage = Stage.UNSCORED if word.strip() == "?" else find_stage(word)
        if stage is None or not re.fullmatch(r"\s*-?[0-9]{1,4}\s*", number):
            raise InputError("--stage-coding", f"{quote(entry)} is not understood", _CODING_REMEDY)
        stages[int(number)] = stage
    return stages


def decode_numbers(source: object, numbers: Sequence[int], coding: str | None) -> dict[int, Stage]:
    """Return the stage of each of the distinct `numbers`, which only a named coding can tell."""
    stages = parse_coding(coding) if coding else {}
    if not coding:
        cause = "its stages are numbers, and labs differ on what these mean"
    elif unknown := [str(number) for number in numbers if number not in stages]:
        cause = f"the coding {quote(coding)} has no stage {quote_all(unknown)}"
    elif fold(coding) == "aasm" and {4, 5} <= set(numbers):
        cause = "it has both 4 and 5, but in the coding 'aasm' only one of them can be REM"
    else:
        return stages
    raise AmbiguousInputError(source, cause, _CODING_REMEDY, "stage_coding", tuple(STAGE_CODINGS))


_CODING_REMEDY = (
    "Give --stage-coding rk (4 is deep, 5 REM), yasa (4 is REM), aasm, ucd (1 is REM), sleepecg "
    "or hypnobeat, or spell it out as 0=wake,1=N1,2=N2,3=N3,5=rem"
)
