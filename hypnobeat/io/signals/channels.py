"""Tell the ECG from the other channels of a file."""

import re
from collections.abc import Sequence

from hypnobeat.domain.errors import AmbiguousInputError
from hypnobeat.io.limits import check_rate, is_fast_enough
from hypnobeat.io.signals.content import Channel
from hypnobeat.io.text.words import fold, quote, quote_all, split_unit

_ECG = re.compile(r"e[ck]g|electrocardio|elektrokardio|экг")
_DERIVED = re.compile(r"\b(imp\w*|hr|rate|rr|rri|ibi|quality|status|resp\w*|edr|peaks?|time\w*)\b")
_LEAD = re.compile(r"(lead|ml|d)?(i|ii|iii)|(lead)?(av[rlf]|m?v[1-6])|mcl[1-6]?|c[mcs][1-5]|lead\d")
_NAMELESS = re.compile(r"((ch|chan|channel|sig|signal|col|column)?\d*)")


def is_ecg_label(label: str) -> bool:
    words = fold(label)
    return bool(_ECG.search(words)) and not _DERIVED.search(words)


def find_ecg_labels(labels: Sequence[str]) -> list[int]:
    """Return the labels that say ECG or, failing those, that name a standard lead."""
    return [index for index, label in enumerate(labels) if is_ecg_label(label)] or [
        index for index, label in enumerate(labels) if _LEAD.fullmatch(split_unit(label)[0])
    ]


def choose_leads(source: object, channels: Sequence[Channel], wanted: str | None) -> list[int]:
    """Return the channels that may be the ECG: the one asked for, or those named like one."""
    labels = [channel.label for channel in channels]
    if wanted is not None:
        found = [find_wanted(source, labels, wanted)]
    elif all(_NAMELESS.fullmatch(split_unit(label)[0]) for label in labels) and len(labels) <= 3:
        found = list(range(len(labels)))
    else:
        found = find_ecg_labels(labels)
    if not found:
        raise ask_for_channel(source, "no channel is labelled as an ECG", labels)
    leads = [index for index in found if is_fast_enough(channels[index].rate_hz)] or found
    for index in leads:
        check_rate(source, channels[index].rate_hz)
    return leads


def find_wanted(source: object, labels: Sequence[str], wanted: str) -> int:
    """Return the channel that `--channel` names by label, or by number as in `3` or `#3`."""
    for spelling in (str.strip, fold, lambda label: split_unit(label)[0]):
        found = [i for i, label in enumerate(labels) if spelling(label) == spelling(wanted) != ""]
        if found or wanted.startswith("#"):
            break
    number = re.fullmatch(r"#?([0-9]{1,5})", wanted.strip())
    if not found and number and 1 <= int(number[1]) <= len(labels):
        return int(number[1]) - 1
    if len(found) == 1:
        return found[0]
    cause = f"{'several channels are' if found else 'no channel is'} called {quote(wanted)}"
    raise ask_for_channel(source, cause, labels)


def ask_for_channel(source: object, cause: str, labels: Sequence[str]) -> AmbiguousInputError:
    """Return the error that lists the channels; a label that repeats is offered by number."""
    repeats = [labels.count(label) > 1 or not label for label in labels]
    choices = [f"#{i + 1}" if repeats[i] else label for i, label in enumerate(labels)]
    by_number = ", or by its number from 1" if any(repeats) else ""
    return AmbiguousInputError(
        source,
        f"{cause}; the file has {quote_all(labels, most=100)}",
        f"Name the one to use with --channel{by_number}",
        "channel",
        choices,
    )
