"""Text files as lines, and lines as fields and numbers."""

import codecs
import contextlib
import csv
import re
import zlib
from collections.abc import Iterator
from typing import IO

from sparseap.errors import InputError
from sparseap.io.files import Location, reason

COMMENT = ("#", "%")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')


def encoding_of(file: Location) -> str:
    """UTF-8, unless the file starts with another byte-order mark."""
    with _explained(file), file.open(compression="infer") as stream:
        start = stream.read(4)
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


@contextlib.contextmanager
def open_text(file: Location) -> Iterator[IO[str]]:
    """Decompressed, decoded, and with every kind of line end as a newline.

    Bytes that are not UTF-8 come through as surrogates, for `check_text` to report by line.
    """
    options = {"encoding": encoding_of(file), "errors": "surrogateescape", "compression": "infer"}
    with _explained(file), file.open("rt", **options) as stream:
        yield stream


@contextlib.contextmanager
def _explained(file: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"cannot read {file}: {reason(error)}") from error


def check_text(line: str) -> None:
    if "\0" in line or re.search("[\udc80-\udcff]", line):
        raise ValueError("this is not UTF-8 text; save the file as UTF-8")


def split(line: str, delimiter: str) -> list[str]:
    """A line's fields, unquoted and trimmed. A space as `delimiter` means any run of blanks."""
    if '"' not in line:
        fields = re.findall(r"[^ \t]+", line) if delimiter == " " else line.split(delimiter)
    elif delimiter == " ":
        fields = [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(line)]
    else:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from error
    return [field.strip() for field in fields]


def number(field: str, decimal: str = ".") -> float | None:
    """The value of a field, if it is a number written with this decimal mark."""
    if "_" in field or ("," if decimal == "." else ".") in field:
        return None
    try:
        return float(field.replace(decimal, ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def is_number(field: str) -> bool:
    return number(field) is not None or number(field, ",") is not None


def decimal_mark(fields: list[str], delimiter: str) -> str:
    """A comma, if some number can only be read that way. 1,234 can also be a thousand."""
    commas = [field for field in fields if "," in field and number(field, ",") is not None]
    sure = (not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for field in commas)
    return "," if commas and (delimiter == ";" or any(sure)) else "."
