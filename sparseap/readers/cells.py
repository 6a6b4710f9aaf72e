"""Numbers as people write them: 1e-05, 1.234,5, $52,000 or 12%."""

import re
from collections import Counter
from collections.abc import Sequence

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "\\n", "?", "-", "\N{EN DASH}", "."}


DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")

BRACKETED = re.compile(r"(?:set|frozenset)?\(?[\[{(](.*?)[\]})]\)?", re.DOTALL)

_TRUTH = {"true": 1.0, "false": 0.0}
_FORTRAN = re.compile(r"[-+]?([0-9]*\.[0-9]+|[0-9]+\.)[dD][-+]?[0-9]+")
_CURRENCY = r"[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF"
_FORMATTED = re.compile(
    rf"""(?P<debit>\()? (?P<sign>[-+\u2212]?) (?P<before>{_CURRENCY})? \s? (?P<inner_sign>-?)
    (?P<digits> [1-9][0-9]{{0,2}} (?P<group>[,.'\u2019\s]) (?:[0-9]{{2,3}}(?P=group))* [0-9]{{3}}
    (?:(?!(?P=group))[.,][0-9]+)? | [0-9]*[.,]?[0-9]+ )
    \s? (?P<after>{_CURRENCY}|%)? (?(debit)\))""",
    re.VERBOSE,
)


def number(cell: str, decimal: str = ".") -> float | None:
    """The value of a plain number that is written with this decimal mark."""
    if "_" in cell or ("," if decimal == "." else ".") in cell:
        return None
    cell = cell.replace(decimal, ".").replace("\N{MINUS SIGN}", "-")
    try:
        return float(cell)
    except ValueError:
        return float(cell.lower().replace("d", "e")) if _FORTRAN.fullmatch(cell) else None


def value_of(cell: str, decimal: str | None) -> float | None:
    """Also of a formatted one. Without `decimal`, 1,234 is none: it could be either of two.

    A duration is given in seconds.
    """
    if (value := number(cell, decimal or ".")) is not None:
        return value
    if not (match := _FORMATTED.fullmatch(cell)):
        time = DURATION.fullmatch(cell)
        parts = zip(time.groups("0"), (86400, 3600, 60, 1), strict=True) if time else ()
        return sum(float(n) * size for n, size in parts) if time else _TRUTH.get(cell.lower())
    decimal = decimal or _sure_mark(cell) or (None if "," in cell else ".")
    digits = match["digits"]
    if match["group"] and decimal and match["group"] != decimal:
        digits = digits.replace(match["group"], "")
    value = number(digits, decimal or ".")
    is_negative = match["debit"] or match["inner_sign"] or match["sign"] not in "+"
    return -value if value and is_negative else value


def unit_of(cell: str) -> str | None:
    """The currency or the per cent sign of a number."""
    match = _FORMATTED.fullmatch(cell)
    return (match["before"] or match["after"]) if match else None


def not_a_number(what: str, cell: str) -> str:
    hint = ": name the decimal mark with `decimal`" * is_number(cell)
    return f"{what} is {cell[:40]!r}, not a number{hint}"


def is_number(cell: str) -> bool:
    return number(cell) is not None or number(cell, ",") is not None or _is_formatted(cell)


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"[+-]?[0-9]{1,19}", cell) is not None


def is_whole(cell: str) -> bool:
    """An integer, perhaps written as 7.0 or 7.00e+00."""
    return (value := number(cell.replace(",", "."))) is not None and value.is_integer()


def filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in MISSING]


def are_numbers(cells: Sequence[str]) -> bool:
    """Most of them, so that a bad cell is reported as one."""
    some = filled(cells)[:30]
    return 2 * sum(is_number(cell) or cell.lower() in _TRUTH for cell in some) > len(some)


def listed_numbers(cell: str) -> list[str] | None:
    """If the cell is a list of numbers in brackets, as Python, JSON and PostgreSQL write it."""
    if len(cell) < 3 or cell[0] + cell[-1] not in ("[]", "()", "{}") or _is_formatted(cell):
        return None
    numbers = cell[1:-1].replace(",", " ").split()
    return numbers if numbers and number(numbers[0]) is not None else None


def are_lists(cells: Sequence[str]) -> bool:
    return any(map(listed_numbers, cells[:1]))


def are_bracketed(cells: Sequence[str]) -> bool:
    """Most of them, so that a bad cell is reported as one."""
    some = list(filter(None, cells))
    return 2 * sum(bool(BRACKETED.fullmatch(cell)) for cell in some) > len(some)


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str | None) -> str | None:
    """For `value_of`, from the first cells of a table. ValueError has a cell that leaves doubt."""
    columns = [[cell for cell in cells if is_number(cell)] for cells in columns]
    marks = [[_sure_mark(cell) for cell in cells] for cells in columns]
    counts = Counter(mark for some in marks for mark in some)
    if counts[","] > counts["."]:
        return ","
    for cells, own in zip(columns, marks, strict=True):
        doubtful = [cell for cell in cells if "," in cell or "." in cell]
        if any(mark == "." and "," in cell for mark, cell in zip(own, cells, strict=True)):
            return "."
        if not doubtful or any(own):
            continue
        is_mixed = any(is_integer(cell) and len(cell) > 2 for cell in cells)  # 950 and 1.020
        if "," in doubtful[0] and (counts["."] or delimiter in (",", None)):
            return "."
        if "," in doubtful[0] and delimiter == ";" and not is_mixed:
            return ","
        is_padded = delimiter == ";" or any(cell.endswith("0") for cell in doubtful)
        if "," in doubtful[0] or (is_mixed and is_padded and not counts["."]):
            raise ValueError(doubtful[0])
    return None


def _is_formatted(cell: str) -> bool:
    return _FORMATTED.fullmatch(cell) is not None


def _sure_mark(cell: str) -> str | None:
    """The decimal mark that a number must have been written with."""
    if not (marks := re.findall("[.,]", cell)):
        return None
    match = _FORMATTED.fullmatch(cell)
    if not match or match["group"] != marks[-1]:
        return str(marks[-1])
    is_grouped = len(marks) > 1 or (match["before"] and marks == [","])
    return {",": ".", ".": ","}[marks[-1]] if is_grouped else None


FLAGS = dict.fromkeys(["0", "0.0", "false", "no"], 0) | dict.fromkeys(
    ["1", "1.0", "true", "yes"], 1
)
