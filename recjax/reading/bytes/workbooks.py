"""The cells of an Excel workbook.

openpyxl reads .xlsx and xlrd reads .xls. python-calamine reads both, and faster (0.2 s for 200,000 cells, against
3 s and 0.6 s), but it turns an error such as #DIV/0! into a blank and does not tell a workbook's epoch. The first
would change a total silently, and the second every serial date.
"""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recjax.errors import InputError
from recjax.reading import limits
from recjax.reading.notes import Notes, listed, quoted
from recjax.reading.roles.names import key
from recjax.reading.table.cells import EXCEL_EPOCH, Column, Table, is_value, tidy

XLS = b"\xd0\xcf\x11\xe0"
_SAMPLE_ROWS = 300
_Sheets = dict[str, Callable[[], Iterator[Sequence[object]]]]  # a sheet is read only as far as it is needed


def from_workbook(content: bytes, sheet: str | None, notes: Notes) -> Table:
    """The named sheet, or else the only one that holds data."""
    rows: list[Sequence[object]] = []
    width = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets, from_1904 = _open_xls(content) if content.startswith(XLS) else _open_xlsx(content)
            for row in sheets[_choose(sheets, sheet, notes)]():
                rows.append(row)
                width = max(width, len(row))
                limits.check_shape(len(rows), width)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception:  # both libraries let the errors of their parsers through
        raise InputError(
            "The workbook is damaged, password-protected or of another format. Save it as .xlsx or CSV."
        ) from None
    columns = [Column.of(pd.Series(cells, dtype=object)) for cells in itertools.zip_longest(*rows)]
    return Table(columns, named=False, epoch=np.datetime64("1904-01-01") if from_1904 else EXCEL_EPOCH)


def check_part(xml: bytes) -> None:
    """Refuse an oversized sheet before it is parsed: openpyxl builds a whole row before it shows any of it."""
    found = re.search(rb"<(\w{1,20}:|)sheetData\b", xml)
    if found is None:
        return
    row, cell = b"<%brow" % found[1], b"<%bc" % found[1]

    def cells(start: int, stop: int) -> int:
        return sum(xml.count(cell + after, start, stop) for after in (b" ", b"/", b">"))

    limits.check_shape(n_rows := xml.count(row), 1)
    starts = itertools.chain((match.start() for match in re.finditer(row, xml)), [len(xml)])
    for start, stop in itertools.pairwise(starts):
        if stop - start > limits.MAX_COLUMNS and (width := cells(start, stop)) > limits.MAX_COLUMNS:
            limits.check_shape(n_rows, width)
    if (size := cells(0, len(xml))) > limits.MAX_SHEET_CELLS:
        raise InputError(f"A sheet has {size:,} cells, blanks too; the limit is {limits.MAX_SHEET_CELLS:,}. Use CSV.")


def _choose(sheets: _Sheets, sheet: str | None, notes: Notes) -> str:
    if sheet is not None:
        chosen = [name for name in sheets if name == sheet] or [name for name in sheets if key(name) == key(sheet)]
        if not chosen:
            raise InputError(f"There is no sheet {quoted(sheet)}. Set sheet to one of {listed(sheets)}.")
    else:
        filled = {name: _data_rows(rows()) for name, rows in sheets.items()}
        chosen = [name for name in sheets if filled[name] > 1] or [max(sheets, key=filled.__getitem__)]
        if len(chosen) > 1:
            raise InputError(f"Several sheets hold data: {listed(chosen)}. Choose one with sheet=.")
    if len(sheets) > 1:
        notes.append(f"The table is on sheet {quoted(chosen[0])}.")
    return chosen[0]


def _data_rows(rows: Iterator[Sequence[object]]) -> int:
    return sum(any(is_value(tidy(cell)) for cell in row) for row in itertools.islice(rows, _SAMPLE_ROWS))


def _open_xlsx(content: bytes) -> tuple[_Sheets, bool]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs declare a size that cuts the table short
    return {page.title: partial(page.iter_rows, values_only=True) for page in book.worksheets}, book.epoch.year == 1904


def _open_xls(content: bytes) -> tuple[_Sheets, bool]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> Iterator[Sequence[object]]:
        page = book.sheet_by_name(name)
        book.unload_sheet(name)
        return ([value(cell) for cell in row] for row in page.get_rows())

    return {name: partial(rows, name) for name in book.sheet_names()}, book.datemode == 1
