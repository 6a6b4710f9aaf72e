"""Vaccine cocktails: the strains that cover most fragments of all (Dueck 2009, section 5.3.2)."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparseap.api.portfolios import Portfolio, portfolio
from sparseap.errors import InputError
from sparseap.io.readers.fasta import read_fasta
from sparseap.io.readers.sources import as_files, paths_of
from sparseap.io.scratch import scratch
from sparseap.options import EPITOPE_LENGTH, TextOptions, check_count
from sparseap.progress import warn

_GAPS, _UNKNOWN = re.compile(r"[-.~\s0-9]"), re.compile(r"[^AC-IK-WY]")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cocktail(Portfolio):
    """Its options are strains, and its targets fragments, each worth as often as it occurs."""

    occurrences: int
    """Of all fragments in all strains."""

    @property
    def coverage(self) -> float:
        """The share of them that the chosen strains contain."""
        return self.net_utility / self.occurrences

    def summary(self) -> dict[str, Any]:
        return {"coverage": self.coverage} | super().summary()


def cocktail(
    strains: Any,
    *,
    size: int,
    length: int = EPITOPE_LENGTH,
    encoding: str | None = None,
    **options: Any,
) -> Cocktail:
    """Choose `size` strains so that they contain as many of the fragments of all as they can.

    Args:
        strains: Proteins in FASTA files, or a mapping from names to sequences. Gaps are closed.
        length: Of a fragment. One with an unknown residue or a stop does not count.
        **options: Those of `portfolio` that say how to search and where, such as `bound`.

    Example:
        >>> found = cocktail({"a": "MGARA", "b": "MGARS", "c": "MGARS"}, size=1, length=4)
        >>> found.selected[0] in "bc", round(found.coverage, 3)
        (True, 0.833)
    """
    check_count("length", length)
    if not isinstance(strains, Mapping):
        if not paths_of(strains):
            raise InputError("strains must be FASTA files, or a mapping from names to sequences")
        with scratch(options.get("workdir")) as work:
            strains = read_fasta(as_files(strains, work)[0], TextOptions(encoding).encoding)
    fragments = {str(name): _fragments(str(each), length) for name, each in strains.items()}
    counts = Counter(fragment for each in fragments.values() for fragment in each)
    if not counts:
        raise InputError(f"no strain has {length} known amino acids in a row")
    if set("".join(counts)) <= set("ACGTUN"):
        warn("the sequences look like DNA or RNA; for coverage of epitopes, translate them")

    pairs = [(part, name) for name, each in fragments.items() for part in dict.fromkeys(each)]
    targets, names = zip(*pairs, strict=True)
    table = pa.table({"target": targets, "option": names, "utility": [*map(counts.get, targets)]})
    free = dict.fromkeys(fragments, 0)  # This also declares the strains that have no fragment.
    found = vars(portfolio(table, cost=free, size=size, optional=True, **options))
    found["read_as"] = f"strains as options, and fragments of {length} as targets"
    return Cocktail(**found, occurrences=counts.total())


def _fragments(sequence: str, length: int) -> list[str]:
    stretches = _UNKNOWN.split(_GAPS.sub("", sequence).upper())
    return [each[at : at + length] for each in stretches for at in range(len(each) - length + 1)]
