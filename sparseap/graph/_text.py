"""The builder whose input is plain text."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.files import PathLike
from sparseap.io.readers.prose import read_sentences, sentence_ids, tidy
from sparseap.io.readers.sources import paths_of
from sparseap.options import SENTENCE_COST, WORD_LENGTH, TextOptions, check_count, check_number
from sparseap.progress import warn
from sparseap.similarity.sentences import Sentences


def sentences(
    text: PathLike | Sequence[str],
    store: PathLike,
    *,
    lines: bool = False,
    min_length: int = WORD_LENGTH,
    cost: float = SENTENCE_COST,
    neighbors: int | None = None,
    encoding: str | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
) -> dict[str, Any]:
    """Link sentences by how cheaply one's words code another's, so that exemplars summarise.

    An id is the sentence itself, after its number.

    Args:
        text: A text file, or a folder, pattern or list of them; or a list of sentences.
        lines: Each line of the file is one sentence.
        min_length: Shorter words are left out.
        cost: Of an exemplar, beyond that of coding its own words. Higher gives fewer.
        neighbors: As for `categories`.
    """
    check_count("min_length", min_length)
    check_number("cost", cost)
    options = TextOptions(encoding)
    with NewStore(store, neighbors, threads, client, workdir) as new:
        if _names_files(text):
            with new.files(text) as (files, name):
                found, read_as = read_sentences(files, options.encoding, lines)
            if len(found) == 1 and not lines:
                warn(f"{name} reads as one sentence; if each line is one, give --lines")
        else:
            found = _listed(text)
            read_as = "a list of sentences"
        if not found:
            raise InputError("the text has no sentences")
        formula = Sentences(found, min_length, cost)
        new.apply(formula, sentence_ids(found), words=formula.n_words, read_as=read_as)
    return new.summary()


def _names_files(text: Any) -> bool:
    paths = paths_of(text)
    return bool(paths) and (not isinstance(text, list | tuple) or all(map(os.path.isfile, paths)))


def _listed(text: Any) -> list[str]:
    if isinstance(text, Iterable) and not hasattr(text, "columns"):
        found = list(text)
        if all(isinstance(each, str) for each in found):
            return list(map(tidy, found))
    raise InputError("text must be files, or a list of sentences as strings")
