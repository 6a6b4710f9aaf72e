"""Excel's workbooks, through openpyxl. A sheet is copied as text, and then read as any table."""

import csv
import zipfile
from typing import Any

from sparseap.errors import InputError
from sparseap.io.files import Location, WriteError
from sparseap.io.readers.others.recognition import library
from sparseap.progress import warn

_KIND = "an Excel workbook"


def is_workbook(file: Location) -> bool:
    if not file.size() or file.read(0, 4) != b"PK\x03\x04":
        return False
    with file.open() as stream:
        try:
            return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
        except Exception:  # The reader of .npz will say how the archive is damaged.
            return False


def copy_sheet(file: Location, copy: Location) -> Location:
    """The first that has anything on it. Formulas give the values that were last saved."""
    openpyxl = library("openpyxl", file, _KIND)
    with file.open() as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = list(filter(_has_cells, book.worksheets))
            with copy.open("w", encoding="utf-8", newline="") as text:
                for sheet in sheets[:1]:
                    csv.writer(text, "excel-tab").writerows(sheet.iter_rows(values_only=True))
        except WriteError:
            raise
        except Exception as error:  # Its parser has many errors of its own.
            raise InputError(f"cannot read {file}: {error}; save its sheet as CSV") from error
    if others := [sheet.title for sheet in sheets[1:]]:
        warn(
            f"only the sheet {sheets[0].title} of {file} is read, and not {', '.join(others)}: "
            "for another, save it as a file of its own"
        )
    return copy._replace(name=file.name)


def _has_cells(sheet: Any) -> bool:
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)
