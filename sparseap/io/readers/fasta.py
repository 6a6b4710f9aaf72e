"""Named sequences, in FASTA."""

import re

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.text.layout import check_id
from sparseap.io.text.lines import read_lines

_NO_RESIDUE = re.compile(r"[^A-Za-z*?#$.~\s0-9-]")


def read_fasta(files: list[Location], encoding: str | None) -> dict[str, str]:
    """A name is the first word of its line; or all of it, if the first words are not distinct."""
    records: dict[str, list[str]] = {}
    for file in files:
        lines = None
        for number, line in read_lines(file, encoding).items():
            try:
                if line.startswith(">"):
                    if (title := check_id(line[1:].strip())) in records:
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
