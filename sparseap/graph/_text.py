"""The builder whose input is plain text."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from sparseap.descriptions import document_options
from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.files import PathLike
from sparseap.io.readers.prose import read_sentences, sentence_ids, tidy
from sparseap.io.readers.sources import paths_of
from sparseap.options import SENTENCE_COST, WORD_LENGTH, TextOptions, check_count, check_number
from sparseap.progress import warn
from sparseap.similarity.sentences import Sentences


@document_options("sentences")
def sentences(
    text: PathLike | Sequence[str],
    store: PathLike,
    *,
    lines: bool = False,
    min_length: int = WORD_LENGTH,
    cost: float = SENTENCE_COST,
    neighbors: int | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
) -> dict[str, Any]:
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
    check_count("min_length", min_length)
    check_number("cost", cost)
    options = TextOptions(encoding)
    with NewStore(store, overwrite, neighbors, threads, client, workdir) as new:
        if _names_files(text):
            with new.files(text) as (files, name):
                found, read_as = read_sentences(files, options.encoding, lines)
            if len(found) == 1 and not lines:
                warn(f"{name} reads as one sentence; if each line is one, give `lines=True`")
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
