"""Lines as fields, and fields as numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

COMMENT = ("#", "%")
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces", "|": "bars"}
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "\\n", "?", "-", "\N{EN DASH}", "."}

_GROUPED = re.compile(r"[-+]?[0-9]{1,3}([,.'\s][0-9]{3})+([.,][0-9]+)?")
_FORTRAN = re.compile(r"[-+]?([0-9]*\.[0-9]+|[0-9]+\.)[dD][-+]?[0-9]+")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?![^ \t])|([^ \t]+)')


class OpenQuoteError(ValueError):
    pass


def split(line: str, delimiter: str) -> list[str]:
    """A line's fields, unquoted and trimmed. A space as `delimiter` means any run of blanks."""
    if '"' not in line:
        fields = re.findall(r"[^ \t]+", line) if delimiter == " " else line.split(delimiter)
    elif delimiter == " ":
        fields = [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(line)]
    else:
        try:
            fields = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from error
        if fields[-1].endswith("\n"):
            raise OpenQuoteError("a quote is not closed")
    return [field.strip() for field in fields]


def try_split(line: str, delimiter: str) -> list[str]:
    try:
        return split(line, delimiter)
    except ValueError:
        return line.split(delimiter)


def number(field: str, decimal: str = ".") -> float | None:
    """The value of a field, if it is a number written with this decimal mark."""
    if "_" in field or ("," if decimal == "." else ".") in field:
        return None
    field = field.replace(decimal, ".").replace("\N{MINUS SIGN}", "-")
    try:
        return float(field)
    except ValueError:
        return float(field.lower().replace("d", "e")) if _FORTRAN.fullmatch(field) else None


def not_a_number(what: str, field: str) -> ValueError:
    hint = "; if it has a decimal mark, name that with `decimal`" if is_number(field) else ""
    if not hint and is_grouped(field):
        hint = "; save the file without thousands separators"
    return ValueError(f"{what} is {field[:40]!r}, not a number{hint}")


def is_number(field: str) -> bool:
    return number(field) is not None or number(field, ",") is not None


def is_grouped(field: str) -> bool:
    return _GROUPED.fullmatch(field) is not None


def is_whole(field: str) -> bool:
    """An integer, perhaps written as 7.0 or 7.00e+00."""
    return (value := number(field.replace(",", "."))) is not None and value.is_integer()


def is_integer(field: str) -> bool:
    return re.fullmatch(r"[+-]?[0-9]+", field) is not None


def decimal_mark(fields: Iterable[str], delimiter: str) -> str:
    """A comma, if some number can only be read that way. 1,234 can also be a thousand."""
    commas = [field for field in fields if "," in field and number(field, ",") is not None]
    sure = (not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for field in commas)
    return "," if commas and (delimiter == ";" or any(sure)) else "."


def find_delimiter(lines: list[str]) -> str:
    """The one that makes the most convincing rows. A tie goes to the first of `DELIMITERS`."""

    def merit(delimiter: str) -> int:
        rows = [(line, try_split(line, delimiter)) for line in lines]
        if delimiter == " " and rows:  # Blanks within names would give rows of any width.
            [(width, _)] = Counter(len(fields) for _, fields in rows).most_common(1)
            rows = [row for row in rows if len(row[1]) == width]
        return sum(_merit(*row, delimiter) for row in rows)

    return max(DELIMITERS, key=merit)


def _merit(line: str, fields: list[str], delimiter: str) -> int:
    if len(fields) < 2 or any("\t" in field for field in fields):
        return 0
    some = fields[:20] + fields[20:][-1:]
    numbers = list(map(is_number, some))
    if all(numbers):
        return 4
    if delimiter == " ":
        bare = re.sub(r'"[^"]*"', "", line).split()[:20] if '"' in line else some
        if any(re.search(r"[,;]|^[^|]*\|$", word) and not is_number(word) for word in bare):
            return 1
        if "\t" in line.strip() and len(fields) != 3:
            return 1
    if len(fields) > 2 and (numbers[2] or numbers[-1]):
        return 3
    return 2 if len(fields) > 2 and any(numbers) and delimiter != "|" else 1
