"""One sheet of an .xlsx workbook as rows of cells."""

import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from readers import limits
from readers.errors import InputError
from readers.table import ReadOptions
from readers.tables.sheet import Row, Sheet, clean_text
from readers.wording import listed, quoted


def read_workbook(path: Path, options: ReadOptions) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_archive(archive, path.name, limits.MAX_WORKBOOK_BYTES)
        # An open file, since openpyxl refuses paths by their extension. Its warnings are about styles.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            source = _choose(book, path.name, options)
            sheet, has_blanks = _rows(source, path.name, options)
            if has_blanks:
                _check_formulas(openpyxl.load_workbook(file, read_only=True)[source.title], sheet)
            return sheet
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"{path.name} is not a readable .xlsx workbook ({error}); save it again") from None


def _choose(book: Any, name: str, options: ReadOptions) -> Any:
    sheets, wanted = book.worksheets, options.sheet
    for sheet in sheets:
        sheet.reset_dimensions()  # many writers state them wrongly
    if wanted is None:
        found = [s for s in sheets if s.sheet_state == "visible" and _holds(s, object)]
        found = [s for s in found if len(found) > 1 and _holds(s, int | float)] or found
        if not found:
            raise InputError(f"{name} is empty: no visible sheet has a filled cell")
    else:
        found = [s for s in sheets if s.title.strip().casefold() == str(wanted).strip().casefold()]
        if not found and isinstance(wanted, int) and 0 <= wanted < len(sheets):
            found = [sheets[wanted]]
    if len(found) == 1:
        return found[0]
    cause = "several sheets with data" if found else f"no sheet {quoted(wanted)}"
    raise InputError(f"{name} has {cause}; set {options.key('sheet')} to one of {listed([s.title for s in sheets])}")


def _holds(sheet: Any, kind: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return any(value is not None and isinstance(value, kind) for row in rows for value in row)


def _rows(source: Any, name: str, options: ReadOptions) -> tuple[Sheet, bool]:
    sheet = Sheet(name, [], [f"sheet {quoted(source.title)}"])
    width, has_blanks = 0, False
    for line, values in enumerate(source.iter_rows(values_only=True), 1):
        row = Row(line, [_text(value, options.decimal) for value in values])
        has_blanks |= None in values
        del row.cells[row.extent :]
        (sheet.rows if row.cells else sheet.empty_rows).append(row)
        width = max(width, len(row.cells))
        limits.check_text_cells(len(sheet.rows) * width + len(sheet.empty_rows), name)
    if not sheet.rows:
        raise InputError(f"{name}: the sheet {quoted(source.title)} is empty")
    for row in sheet.rows:
        row.cells += [""] * (width - len(row.cells))
    return sheet, has_blanks


def _check_formulas(source: Any, sheet: Sheet) -> None:
    """A formula that no spreadsheet program has computed has no value, and would pass for a gap."""
    source.reset_dimensions()
    rows = {row.line: row.cells for row in sheet.rows}
    for line, cells in enumerate(source.iter_rows(), 1):
        read = rows.get(line, [])
        for j, cell in enumerate(cells):
            if cell.data_type == "f" and '""' not in str(cell.value) and not (j < len(read) and read[j]):
                raise InputError(
                    f"{sheet.name}, cell {cell.coordinate}: the formula has no stored result; "
                    "open the workbook in a spreadsheet program and save it"
                )


def _text(value: object, decimal: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(value, datetime):
        # Times are stored as fractions of a day, which can fall a millisecond beside the second.
        nearest = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        return (nearest if abs(nearest - value) <= timedelta(milliseconds=2) else value).isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    return clean_text(str(value)).strip()
