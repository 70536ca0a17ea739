"""Tables in Excel workbooks, through openpyxl."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from jaxspat._weights.files.reading import (
    BYTE_LIMIT,
    CELL_LIMIT,
    Contents,
    Options,
    check_claim,
    choose_part,
    foreign_parser,
)
from jaxspat._weights.files.tables import read_table
from jaxspat._weights.files.text import Rows, cell_text
from jaxspat._weights.files.writing import Export

_ROW_LIMIT = 1_048_576
_LEADING_ZEROS = re.compile("00+")


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Excel files need openpyxl: pip install openpyxl") from error
    return openpyxl


def read(data: bytes, options: Options) -> Contents:
    openpyxl = _openpyxl()
    with foreign_parser("xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_claim(size, BYTE_LIMIT, "bytes", "The workbook")
    with foreign_parser("xlsx"), warnings.catch_warnings():
        # Its warnings are about styles and features that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with contextlib.closing(book):
            sheets = {
                sheet.title: Rows.of(_texts(sheet), "row")
                for sheet in book.worksheets
                if options.name == sheet.title
                or (options.name is None and sheet.sheet_state == "visible")
            }
    tables = [name for name, rows in sheets.items() if _has_columns(rows)]
    name = choose_part(book.sheetnames, tables, options.name, "sheet")
    return read_table(sheets.get(name, Rows([], [])), options)


def _texts(sheet: Any) -> Iterator[list[str]]:
    # The size that a sheet declares is often wrong, and would be filled with blanks.
    sheet.reset_dimensions()
    cells = 0
    for count, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        check_claim(count, _ROW_LIMIT, "rows or more", "A sheet")
        check_claim(cells, CELL_LIMIT, "cells or more", "A sheet")
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    text = cell_text(cell.value)
    if text.isdigit() and _LEADING_ZEROS.fullmatch(cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text


def _has_columns(rows: Rows) -> bool:
    return any(sum(map(bool, cells)) > 1 for cells in rows.cells)


def write(export: Export, file: BinaryIO) -> None:
    openpyxl = _openpyxl()
    if export.layout == "edges" and len(export.edges()[0]) >= _ROW_LIMIT:
        raise ValueError(
            f"A sheet has {_ROW_LIMIT:,} rows, too few for these edges. Write a .csv "
            "or .gwt file."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("weights")

    def cell(value: Any) -> Any:
        # Left to itself, openpyxl rounds to 16 digits and takes "=..." for a formula.
        is_text = isinstance(value, str)
        typed = openpyxl.cell.WriteOnlyCell(sheet, cell_text(value))
        typed.data_type = "s" if is_text else "n"
        if is_text:
            typed.number_format = "@"
        return typed

    for row in export.rows():
        sheet.append([cell(value) if value != 0 else 0 for value in row])
    book.save(file)
