"""Decode a file as text, in pieces of whole lines."""

from __future__ import annotations

import codecs
import io
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, TypeAlias

from coded_runtime.errors import InputError
from coded_runtime.io.input_files import HEAD_BYTES, InputFile

logger = logging.getLogger(__name__)

LONGEST_LINE = 64_000_000
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# A line's number, from 1, and its text without the line end.
Line: TypeAlias = tuple[int, str]


class Piece(NamedTuple):
    """Whole lines of text without the last line end, and the number of the first line."""

    number: int
    text: str

    def lines(self) -> Iterator[Line]:
        """The lines that are not blank."""
        return (line for line in enumerate(self.text.split("\n"), self.number) if line[1].strip())


@dataclass(frozen=True)
class Text:
    """A text file with its encoding."""

    source: InputFile
    encoding: str

    def pieces(self, skip: int = 0) -> Iterator[Piece]:
        """Yield the text after ``skip`` lines in pieces of whole lines.

        Blank pieces are left out.
        """
        number, length = 1, 0
        started: list[str] = []
        for decoded in chain(self._decoded(), ["\n"]):
            whole, end, rest = decoded.rpartition("\n")
            length += decoded.index("\n") if end else len(decoded)
            if length > LONGEST_LINE:
                raise InputError(
                    f"{self.source.name}, row {number} is longer than the limit of "
                    f"{LONGEST_LINE:,} characters; save so wide a matrix as .npy"
                )
            if not end:
                started.append(rest)
                continue
            text, started, length = "".join([*started, whole]), [rest], len(rest)
            first, number = number, number + whole.count("\n") + 1
            if number > skip + 1 and text and not text.isspace():
                unwanted = max(0, skip + 1 - first)
                yield Piece(first + unwanted, text.split("\n", unwanted)[-1])

    def lines(self, skip: int = 0) -> Iterator[Line]:
        """The lines after the first ``skip`` that are not blank."""
        return chain.from_iterable(map(Piece.lines, self.pieces(skip)))

    def _decoded(self) -> Iterator[str]:
        # A byte that cannot be decoded can never be a number.
        letters = codecs.getincrementaldecoder(self.encoding)("replace")
        decoder = io.IncrementalNewlineDecoder(letters, translate=True)
        for chunk in chain(self.source.chunks(), [b""]):
            yield without_marks(decoder.decode(chunk, not chunk))

    def estimated_lines(self) -> int:
        """The number of lines, scaled from stretches all over the file; 0 if that is unknown."""
        size, probes, stretch = self.source.path.stat().st_size, 32, 1 << 14
        if self.source.compression or size < probes * stretch:
            return 0
        ends = 0
        with self.source.open() as file:
            for probe in range(probes):
                file.seek(probe * size // probes)
                piece = file.read(stretch).replace(b"\0", b"")
                ends += sum(bool(line.strip(b" \t,;")) for line in piece.splitlines()[1:])
        # Three standard deviations low, so that the estimate never refuses a file that fits.
        return int(max(0, ends - 3 * ends**0.5) * size / (probes * stretch))


def as_text(source: InputFile, encoding: str | None) -> Text:
    """Find the encoding: from a byte-order mark, the user's choice or the first bytes."""
    head = source.head()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(head) or "utf-8"
    guessed = False
    try:
        start = codecs.getincrementaldecoder(chosen)().decode(head, len(head) < HEAD_BYTES)
    except UnicodeError as error:
        if marked or encoding:
            fix = "it is damaged" if marked else "check --encoding"
            raise InputError(f"{source.name} is not {chosen} text ({error}); {fix}") from None
        start = head.decode("utf-8", errors="replace")
        # Code pages seldom form valid sequences, so many of those mean UTF-8 with stray bytes.
        stray = start.count("\ufffd")
        chosen = "utf-8" if sum(letter > "\x7f" for letter in start) >= 2 * stray else "cp1252"
        guessed = True
    if "\0" in start:
        raise InputError(f"{source.name} is not text, and is damaged or of an unknown format")
    if guessed:
        logger.warning(
            "%s is not valid UTF-8: read as %s; if names look wrong, pass --encoding",
            source.name,
            "Windows-1252" if chosen == "cp1252" else "UTF-8 with stray bytes",
        )
    return Text(source, chosen)


def _unmarked_utf16(head: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark, in which every other byte of digits and delimiters
    is zero.
    """
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def without_marks(text: str) -> str:
    """Remove the byte-order marks that joined files repeat, and the Ctrl-Z with which DOS ends a
    file.
    """
    return text.replace("\ufeff", "").replace("\x1a", "")
