"""Minus the cost of coding one sentence's words given another's (Frey & Dueck 2007, supplement).

A word that matches one of the other sentence costs the log of that sentence's number of words.
Any other costs the log of the size of the dictionary.
"""

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Int32
from sparseap.errors import InputError
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import files_of
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.options import PathLike, TextOptions
from sparseap.readers.sources import paths_of
from sparseap.readers.text import open_text
from sparseap.signatures import finite, like, option, takes_two, whole

_BETWEEN_WORDS = re.compile(r"\s|--|\.\.|[\N{EM DASH}\N{HORIZONTAL ELLIPSIS}]")
_LONGEST_WORD = 100
"""Longer ones only match themselves and their like, since they have too many parts to look up."""


_LONGEST_SENTENCE = 10
"""In lines, on average."""

_QUOTES = "\"'\u2018\u2019\u201c\u201d\u00ab\u00bb"
_END = re.compile(rf"[.!?\u2026\u0964\u061f]+[{_QUOTES})\]_*]* (?=\W*(\w))|[\u3002\uff01\uff1f]")
_ABBREVIATION = re.compile(
    r"(?<![\w'\u2019])([A-HJ-Z]|Mrs?|Ms|Dr|Prof|St|[Ff]igs?|[Ee]qs?|No|pp?|vs|cf|al|e\.g|i\.e)\. $"
)
_GUTENBERG = re.compile(r"^\*{3} ?(?:START|END) OF TH\w+ PROJECT GUTENBERG.*$", re.MULTILINE)
_SHOWN = 2000
"""The most signs of a sentence that its id holds."""


class SentenceOptions(FormulaOptions):
    lines: bool | None = None
    """Whether each line of the file is one sentence. By default the text is prose, unless it has
    hardly any full stops, which stops the run."""
    min_length: int = option(5, whole())
    """Leave out words with fewer letters than this."""
    cost: float = option(90.0, finite())
    """The cost of an exemplar, beyond that of coding its own words. Higher gives a shorter
    summary."""
    encoding: str | None = like(TextOptions)


@takes_two(SentenceOptions)
def sentences(text: PathLike | Sequence[str], store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links sentences by their words, so that its exemplars are a summary.

    One sentence serves another well if the other's words can be coded cheaply by pointing to its
    own. A point's id is the sentence itself, after its number.

    Parameters
    ----------
    text : str, path or list of str
        A text file; a folder, pattern or list of them; or a list of sentences.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept. It also has the number of ``words``.

    Examples
    --------
    >>> import sparseap
    >>> text = ["Otters catch trout.", "Trout avoid otters.", "Eagles build nests."]
    >>> sparseap.graph.sentences(text, "text.store")["points"]
    3
    """
    options = SentenceOptions(**given)
    with new_store(store, options) as (context, place):
        if _names_files(text):
            with files_of(context, text) as (files, _):
                found, read_as = read_sentences(files, options.encoding, options.lines)

        else:
            found = _listed(text)
            read_as = "a list of sentences"
        if not found:
            raise InputError("the text has no sentences")
        formula = Sentences(found, options.min_length, options.cost)
        links = write_formula(context, place, formula, sentence_ids(found), options.neighbors)
    return describe_store(store) | links | {"words": formula.n_words, "read_as": read_as}


def _names_files(text: Any) -> bool:
    paths = paths_of(text)
    return bool(paths) and (not isinstance(text, list | tuple) or all(map(os.path.isfile, paths)))


def _listed(text: Any) -> list[str]:
    if isinstance(text, Iterable) and not hasattr(text, "columns"):
        found = list(text)
        if all(isinstance(each, str) for each in found):
            return list(map(tidy, found))
    raise InputError("text must be files, or a list of sentences as strings")


class Sentences(Formula):
    def __init__(self, sentences: Sequence[str], min_length: int, cost: float) -> None:
        bags = [[word for word in _words(each) if len(word) >= min_length] for each in sentences]
        dictionary = {word: n for n, word in enumerate(sorted({w for bag in bags for w in bag}))}
        if not dictionary:
            raise InputError(f"the text has no word of {min_length} letters: see `min_length`")
        self.n_points = len(bags)
        self.n_words = len(dictionary)
        self._counts = _counts([[dictionary[word] for word in bag] for bag in bags], self.n_words)
        parts = _counts([_parts(word, dictionary, min_length) for word in dictionary], self.n_words)
        self._matched = ((parts + parts.T) @ self._counts.T).sign().tocsr()
        """(words, sentences): 1 where the word matches one in the sentence."""
        self._lengths = np.array(list(map(len, bags)))
        self._cost = cost

    def slab(self, points: Int32) -> Slab:
        afresh = math.log(self.n_words)
        by_index = np.log(np.maximum(self._lengths, 1))
        alone = self._lengths[points] * afresh
        saved = (self._counts[points] @ self._matched).toarray() * (afresh - by_index)
        return Slab(saved - alone[:, None], preference=-alone - self._cost)


def _words(sentence: str) -> list[str]:
    """In one case, and without punctuation or symbols."""
    return [
        "".join(sign for sign in word if unicodedata.category(sign)[0] in "LMN")
        for word in _BETWEEN_WORDS.split(unicodedata.normalize("NFKC", sentence).casefold())
    ]


def _parts(word: str, dictionary: dict[str, int], min_length: int) -> list[int]:
    """The words that stand within `word`, which is one of them."""
    lengths = range(min_length, len(word) + 1) if len(word) <= _LONGEST_WORD else [len(word)]
    parts = {word[at : at + length] for length in lengths for at in range(len(word) - length + 1)}
    return [dictionary[part] for part in parts if part in dictionary]


def _counts(rows: list[list[int]], width: int) -> Any:
    columns = np.array([column for row in rows for column in row])
    indptr = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, indptr), (len(rows), width))


def read_sentences(
    files: list[Location], encoding: str | None, lines: bool | None
) -> tuple[list[str], str]:
    """Also how they were read. With `lines`, each line is one."""
    sentences: list[str] = []
    notes = {"a sentence on each line" if lines else "prose": None}
    for file in files:
        stretches = open_text(file, encoding).stretches()
        text = "\n".join(line for stretch in stretches for _, line in stretch.lines())
        if len(pieces := _GUTENBERG.split(text)) == 3:
            text = re.sub(r"\nEnd of (the )?Project Gutenberg.*(\n.+)?\s*$", "", pieces[1])
            notes["without Project Gutenberg's header and licence"] = None
        line_breaks = len(re.findall(r"\S *\n *\S", text))
        if lines is None and line_breaks > _LONGEST_SENTENCE * len(_END.findall(tidy(text) + " A")):
            raise InputError(
                f"the lines of {file} do not end as sentences do: give `lines=True` if each is "
                "one, or else `lines=False`"
            )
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
