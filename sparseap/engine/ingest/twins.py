"""Ids that are probably one, written in two ways. They stay two points, with a warning."""

import unicodedata
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparseap.io.ids import FLOATED, TEXT, joined
from sparseap.io.pieces import Binned
from sparseap.progress import warn
from sparseap.runtime.base import Runtime

_AS_FLOAT = rf"^({FLOATED.pattern}|[1-9]e\+[0-9]{{2}})$"
_MOST_SUSPECTS = 10_000


def suspects(ids: Any) -> dict[str, str]:
    """Those that have a more usual spelling, by that spelling."""
    if pa.types.is_integer(ids.type):
        return {}
    text = joined(ids)
    if text.isascii() and b"." not in text and b"+" not in text:
        return {}
    floats = ids.filter(pc.match_substring_regex(ids, _AS_FLOAT))[:_MOST_SUSPECTS].to_pylist()
    found = {str(int(Decimal(x))): x for x in floats if Decimal(x) == int(Decimal(x))}
    for each in ids.filter(pc.invert(pc.string_is_ascii(ids))).to_pylist():
        if len(found) < _MOST_SUSPECTS and not unicodedata.is_normalized("NFC", each):
            found[unicodedata.normalize("NFC", each)] = each
    return found


def check_twins(runtime: Runtime, ranges: list[Binned], found: list[dict[str, str]]) -> None:
    """`ranges` has all ids, and `found` the suspects of each piece."""
    spellings: dict[str, str] = {}
    for some in found:
        spellings |= some if len(spellings) < _MOST_SUSPECTS else {}
    if not spellings:
        return
    usual = pa.array(list(spellings), TEXT)
    answers = runtime.run_tasks(_among, [(file, usual) for file in ranges])
    if twins := [twin for answer in answers for twin in answer]:
        one = twins[0]
        other = spellings[one]
        how = "in how the number is written" if other.isascii() else "in their Unicode form"
        warn(
            f"the ids {one!a} and {other!a} differ only {how}, but are read as two points: "
            "if they are one, write all ids alike"
        )


def _among(ids: Binned, wanted: Any) -> list[str]:
    column = ids.read()["id"].cast(TEXT)
    return list(column.filter(pc.is_in(column, wanted))[:1].to_pylist())
