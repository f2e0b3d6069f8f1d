"""From bytes to lines: gzip, byte-order marks, code pages and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

from hypnobeat.domain.errors import InputError
from hypnobeat.io.files import damaged, open_binary
from hypnobeat.io.limits import MAX_TABLE_BYTES, MIB, check_size

GZIP_MAGIC = b"\x1f\x8b"
HEAD_CHARACTERS = 2**14
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_WINDOWS = "hypnobeat-cp1252"


def _decode_as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WINDOWS, _decode_as_windows)


def decode(content: bytes) -> str:
    """Decode UTF-8, and whatever is not UTF-8 as Windows-1252, which covers Latin-1."""
    return content.decode("utf-8", _AS_WINDOWS)


def stream_text(path: Path, limit_bytes: int = MAX_TABLE_BYTES) -> Iterator[str]:
    """Yield the text of a file in pieces, a small one first, with every line end as `\\n`."""
    with open_binary(path) as file:
        try:
            with _as_text(file) as text:
                piece_size, total = HEAD_CHARACTERS, 0
                while piece := text.read(piece_size):
                    piece_size, total = MIB // 4, total + len(piece)
                    check_size(path, total, limit_bytes)
                    # Joined files leave byte-order marks inside, and DOS an end mark.
                    yield piece.replace("\ufeff", "").replace("\x1a", "")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise damaged(path, "the gzip data is damaged or cut short") from error


def stream_lines(path: Path, limit_bytes: int = MAX_TABLE_BYTES) -> Iterator[list[str]]:
    """Yield the lines of a file, many at a time."""
    rest = ""
    for piece in stream_text(path, limit_bytes):
        *lines, rest = (rest + piece).split("\n")
        if len(rest) > MIB // 4:
            raise InputError(path, "it has a very long line", "Save it with one row per line")
        yield lines
    yield [rest.rstrip("\0")]


def read_text(path: Path, limit_bytes: int) -> str:
    """Return the whole text of a file."""
    return "".join(stream_text(path, limit_bytes))


def read_text_head(path: Path) -> str:
    """Return the start of the text of a file."""
    with closing(stream_text(path)) as pieces:  # type: ignore[type-var]
        return next(pieces, "")


def _as_text(file: IO[bytes]) -> io.TextIOWrapper:
    content: Any = gzip.GzipFile(fileobj=file) if _peek(file).startswith(GZIP_MAGIC) else file
    encoding = _find_encoding(_peek(content))
    return io.TextIOWrapper(content, encoding, _AS_WINDOWS if encoding == "utf-8" else "replace")


def _peek(file: IO[bytes]) -> bytes:
    head = file.read(256)
    file.seek(0)
    return head


def _find_encoding(head: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each Latin letter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"
