"""Tables in text files, separated by commas, semicolons, tabs, bars or spaces."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from jaxspat._messages import listing
from jaxspat._weights.files.reading import Contents, Options
from jaxspat._weights.files.tables import read_table
from jaxspat._weights.files.text import (
    QUOTED,
    Rows,
    cell_text,
    read_lines,
    split_words,
    warn,
)
from jaxspat._weights.files.writing import Export, write_lines

_DECLARATION = re.compile(r'"?sep=([,;|\t])"?[,;|\s]*', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"(?<=\s)[-+]?\d+,\d+([eE][-+]?\d+)?(?!\S)")
_SPACED_NUMBERS = re.compile(r"(^|\t)[\d.]+ +[\d.]+(\t|$)")
# Excel users write ="01001" to keep leading zeros. Other quoted cells are passed over.
_EXCEL_TEXT = re.compile(rf'="([^"]*)"|"=""([^"]*)"""(?!")|{QUOTED.pattern}')
_NEEDS_QUOTES = re.compile(r'[\s",;|]')
_FORMULA = re.compile(r"[=@]|[-+](?![\d.]*$)")


def read(data: bytes, options: Options) -> Contents:
    lines = read_lines(data, options.encoding)
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines)
    rows = map(split_words, lines) if separator == " " else _split(lines, separator)
    return read_table(Rows.of(rows), options, point_is_usual=separator != ";")


def _find_separator(lines: list[str]) -> str:
    """The mark that most of the first lines hold outside quotes, or else a space."""
    filled = (line for line in lines if line.strip() and not line.startswith("# "))
    sample = [QUOTED.sub("q", line) for line in itertools.islice(filled, 50)]
    is_aligned = any(_SPACED_NUMBERS.search(line) for line in sample)
    for mark in ";|," if is_aligned else "\t;|,":
        if 2 * sum(mark in line.strip() for line in sample) >= max(len(sample), 1):
            words = (
                _DECIMAL_COMMA.sub("", line) for line in sample[len(sample) // 2 :]
            )
            return mark if mark != "," or any("," in line for line in words) else " "
    return " "


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    plain = (_EXCEL_TEXT.sub(_unwrap, line) if '="' in line else line for line in lines)
    reader = csv.reader(
        itertools.chain(plain, [""]), delimiter=separator, skipinitialspace=True
    )
    for line in range(1, len(lines) + 1):
        try:
            cells = next(reader)
        except csv.Error:
            cells = None
        if cells is None or reader.line_num != line:
            raise ValueError(
                f"A cell in line {line} does not end: close its quotation mark, and "
                "keep each row on one line."
            )
        yield cells


def _unwrap(found: re.Match[str]) -> str:
    return found[0] if found.lastindex is None else f'"{found[found.lastindex]}"'


def write_csv(export: Export, file: BinaryIO) -> None:
    _write_for_spreadsheets(export, file, ",")


def write_tsv(export: Export, file: BinaryIO) -> None:
    _write_for_spreadsheets(export, file, "\t")


def write_text(export: Export, file: BinaryIO) -> None:
    write_lines((" ".join(map(_cell, row)) for row in export.rows()), file)


def _write_for_spreadsheets(export: Export, file: BinaryIO, separator: str) -> None:
    ids = [] if export.layout == "bare" else export.ids.tolist()
    if formulas := list(filter(_FORMULA.match, ids)):
        warn(
            f"A spreadsheet may run the ids {listing(formulas)} as "
            "formulas. An .xlsx file keeps them as text."
        )
    # Without a byte-order mark, Excel garbles accents.
    encoding = "utf-8" if all(map(str.isascii, ids)) else "utf-8-sig"
    lines = (separator.join(map(_cell, row)) for row in export.rows())
    write_lines(lines, file, encoding)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return cell_text(value)
    return (
        '"' + value.replace('"', '""') + '"' if _NEEDS_QUOTES.search(value) else value
    )
