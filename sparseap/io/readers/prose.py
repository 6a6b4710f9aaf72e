"""Plain text, as sentences."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.io.text.lines import heeded, open_text

_QUOTES = "\"'\u2018\u2019\u201c\u201d\u00ab\u00bb"
_END = re.compile(rf"[.!?\u2026\u0964\u061f]+[{_QUOTES})\]_*]* (?=\W*(\w))|[\u3002\uff01\uff1f]")
_ABBREVIATION = re.compile(
    r"(?<![\w'\u2019])([A-HJ-Z]|Mrs?|Ms|Dr|Prof|St|[Ff]igs?|[Ee]qs?|No|pp?|vs|cf|al|e\.g|i\.e)\. $"
)
_GUTENBERG = re.compile(r"^\*{3} ?(?:START|END) OF TH\w+ PROJECT GUTENBERG.*$", re.MULTILINE)
_SHOWN = 2000
"""The most signs of a sentence that its id holds."""


def read_sentences(
    files: list[Location], encoding: str | None, lines: bool
) -> tuple[list[str], str]:
    """Also how they were read. With `lines`, each line is one."""
    sentences: list[str] = []
    notes = {"a sentence on each line" if lines else "prose": None}
    for file in files:
        stretches = heeded(open_text(file, encoding).stretches())
        text = "\n".join(line for stretch in stretches for _, line in stretch.lines())
        if len(pieces := _GUTENBERG.split(text)) == 3:
            text = re.sub(r"\nEnd of (the )?Project Gutenberg.*(\n.+)?\s*$", "", pieces[1])
            notes["without Project Gutenberg's header and licence"] = None
        for paragraph in map(tidy, re.split(r"\n" if lines else r"\n\s*\n", text)):
            sentences += [paragraph] if lines else _split(paragraph)
    return [each for each in sentences if re.search(r"\w", each)], "; ".join(notes)


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def sentence_ids(sentences: Sequence[str]) -> Any:
    """Each sentence after its number, so that a result can be read by itself."""
    digits = len(str(len(sentences)))
    ids = [f"{number:0{digits}}: {each[:_SHOWN]}" for number, each in enumerate(sentences, 1)]
    return pa.array(ids, TEXT)


def _split(paragraph: str) -> Iterator[str]:
    """At a full stop or the like, unless a small letter follows or it ends an abbreviation."""
    start = 0
    for end in _END.finditer(paragraph):
        shortened = _ABBREVIATION.search(paragraph, max(start, end.start() - 5), end.end())
        if not (shortened or (end[1] or "").islower()):
            yield paragraph[start : end.end()].strip()
            start = end.end()
    yield paragraph[start:].strip()
