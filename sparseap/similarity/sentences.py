"""Minus the cost of coding one sentence's words given another's (Frey & Dueck 2007, supplement).

A word that matches one of the other sentence costs the log of that sentence's number of words.
Any other costs the log of the size of the dictionary.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Int32
from sparseap.errors import InputError
from sparseap.similarity.formula import Formula, Slab

_BETWEEN_WORDS = re.compile(r"\s|--|\.\.|[\N{EM DASH}\N{HORIZONTAL ELLIPSIS}]")
_LONGEST_WORD = 100
"""Longer ones only match themselves and their like, since they have too many parts to look up."""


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
