"""Vaccine cocktails: the strains that cover most fragments of all (Dueck 2009, section 5.3.2)."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import MAX_ID
from sparseap.io.temporary import scratch
from sparseap.methods.portfolio import Portfolio, SelectionOptions, portfolio
from sparseap.options import TextOptions
from sparseap.readers.sources import as_files, paths_of
from sparseap.readers.text import open_text
from sparseap.signatures import like, option, public, takes, whole

_GAPS = re.compile(r"[-.~\s0-9]")
_UNKNOWN = re.compile(r"[^AC-IK-WY]")

_NO_RESIDUE = re.compile(r"[^A-Za-z*?#$.~\s0-9-]")


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cocktail(Portfolio):
    """The strains that were chosen for a vaccine. `sparseap.cocktail` returns one.

    It has all the attributes of a `Portfolio`. Its options are strains, and its targets are
    fragments, each worth as often as it occurs.

    Attributes
    ----------
    occurrences : int
        How often all fragments occur in all strains.

    Examples
    --------
    >>> import sparseap
    >>> strains = {"a": "MGARA", "b": "MGARS", "c": "GARSV"}
    >>> found = sparseap.cocktail(strains, size=1, length=4)
    >>> found.net_utility, found.occurrences
    (4.0, 6)
    """

    occurrences: int

    @property
    def coverage(self) -> float:
        """The share of `occurrences` that are of fragments which the chosen strains contain."""
        return self.net_utility / self.occurrences

    def summary(self) -> dict[str, Any]:
        """Give the figures of the cocktail, ready for JSON.

        Returns
        -------
        dict
            The ``coverage``, and the figures of `Portfolio.summary`.

        Examples
        --------
        >>> import sparseap
        >>> strains = {"a": "MGARA", "b": "MGARS", "c": "GARSV"}
        >>> found = sparseap.cocktail(strains, size=1, length=4)
        >>> found.summary()["selected"]
        ['b']
        """
        return {"coverage": self.coverage} | super().summary()


class CocktailOptions(SelectionOptions):
    size: int = option(check=whole())
    """How many strains to choose."""
    length: int = option(9, whole())
    """The amino acids in a fragment. One with an unknown residue or a stop does not count."""
    encoding: str | None = like(TextOptions)


@takes(CocktailOptions)
def cocktail(strains: Any, **given: Any) -> Cocktail:
    """Choose a few strains for a vaccine, so that they cover as much of all strains as they can.

    The immune system recognises short fragments of a protein. The strains are chosen so that they
    contain as many as possible of the fragments of all, each counted as often as it occurs. This is
    a `portfolio` whose options are the strains, and whose targets are the fragments.

    Parameters
    ----------
    strains : str, path, list of paths or mapping
        A protein for each strain: FASTA files, or a mapping from names to sequences. The gaps of an
        alignment are closed.

    Returns
    -------
    Cocktail
        The chosen strains, and their coverage.

    Examples
    --------
    >>> import sparseap
    >>> strains = {"a": "MGARA", "b": "MGARS", "c": "GARSV"}
    >>> found = sparseap.cocktail(strains, size=1, length=4)
    >>> found.selected.tolist(), round(found.coverage, 2)
    (['b'], 0.67)
    """
    options = CocktailOptions(**given)
    if not isinstance(strains, Mapping):
        if not paths_of(strains):
            raise InputError("strains must be FASTA files, or a mapping from names to sequences")
        with scratch(options.workdir) as work:
            strains = read_fasta(as_files(strains, work)[0], options.encoding)
    fragments = {str(name): _fragments(str(each), options.length) for name, each in strains.items()}
    counts = Counter(fragment for each in fragments.values() for fragment in each)
    if not counts:
        raise InputError(f"no strain has {options.length} known amino acids in a row")
    if set("".join(counts)) <= set("ACGTUN"):
        raise InputError("the sequences are DNA or RNA: translate them into amino acids first")

    pairs = [(part, name) for name, each in fragments.items() for part in dict.fromkeys(each)]
    targets, names = zip(*pairs, strict=True)
    table = pa.table({"target": targets, "option": names, "utility": [*map(counts.get, targets)]})
    free = dict.fromkeys(fragments, 0)  # This also declares the strains that have no fragment.
    shared = vars(options.only(SelectionOptions))
    chosen = portfolio(table, cost=free, size=options.size, optional=True, **shared)
    read_as = f"strains as options, and fragments of {options.length} as targets"
    chosen = dataclasses.replace(chosen, read_as=read_as)
    return Cocktail(**vars(chosen), occurrences=counts.total())


def _fragments(sequence: str, length: int) -> list[str]:
    stretches = _UNKNOWN.split(_GAPS.sub("", sequence).upper())
    return [each[at : at + length] for each in stretches for at in range(len(each) - length + 1)]


def read_fasta(files: list[Location], encoding: str | None) -> dict[str, str]:
    """A name is the first word of its line; or all of it, if the first words are not distinct."""
    records: dict[str, list[str]] = {}
    for file in files:
        lines = None
        for number, padded in open_text(file, encoding).lines():
            line = padded.strip()
            try:
                if line.startswith(">"):
                    if not 0 < len((title := line[1:].strip()).encode()) <= MAX_ID:
                        raise ValueError(f"an id is empty, or longer than {MAX_ID:,} bytes")
                    if title in records:
                        raise ValueError(f"there is a sequence named {title} already")
                    lines = records[title] = []
                elif not line.startswith((";", "# ")):
                    if lines is None:
                        raise ValueError("FASTA starts with > and the name of a sequence")
                    if odd := _NO_RESIDUE.search(line):
                        raise ValueError(f"{odd[0]!r} is not an amino acid")
                    lines.append(line)
            except ValueError as error:
                raise InputError(f"{file}, line {number}: {error}") from None
    words = [title.split()[0] for title in records]
    names = words if len(set(words)) == len(words) else records
    return dict(zip(names, map("".join, records.values()), strict=True))
