"""The builder whose input is plain text."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from sparseap.errors import InputError
from sparseap.graph._new_store import FormulaOptions, NewStore
from sparseap.io.readers.prose import read_sentences, sentence_ids, tidy
from sparseap.io.readers.sources import paths_of
from sparseap.options import PathLike, TextOptions
from sparseap.progress import warn
from sparseap.signatures import finite, like, option, takes_two, whole
from sparseap.similarity.sentences import Sentences


class SentenceOptions(FormulaOptions):
    lines: bool = False
    """Take each line of the file as one sentence."""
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
    with NewStore(store, options) as new:
        if _names_files(text):
            with new.files(text) as (files, name):
                found, read_as = read_sentences(files, options.encoding, options.lines)
            if len(found) == 1 and not options.lines:
                warn(f"{name} reads as one sentence; if each line is one, give `lines=True`")
        else:
            found = _listed(text)
            read_as = "a list of sentences"
        if not found:
            raise InputError("the text has no sentences")
        formula = Sentences(found, options.min_length, options.cost)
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
