"""Small ways to show values to people. What users and workers have named stays plain text."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence

# Notebooks would otherwise take the text between two dollar signs for a formula.
_NO_MATHEMATICS = 'class="tex2jax_ignore mathjax_ignore"'


def printable(text: str) -> str:
    """Replace control characters, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "-"
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def counted(count: int | str, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A table for a notebook."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_escaped(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    return f"<table {_NO_MATHEMATICS}><caption>{_escaped(title)}</caption>{''.join(lines)}</table>"


def html_text(lines: Sequence[str]) -> str:
    """Lines of text for a notebook, or nothing if there are none."""
    text = "\n".join(map(_escaped, lines))
    return text and f"<pre>{text}</pre>"


def _escaped(value: object) -> str:
    return html.escape(printable(str(value)))
