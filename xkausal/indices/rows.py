"""Which lines are the rows of a table, and which column each of their cells is in."""

import re
from dataclasses import dataclass, field, replace

from xkausal.indices.cells import Line, is_number, is_value
from xkausal.indices.headings import DATE, MONTH, YEAR, place_of, words_of
from xkausal.indices.months import is_time, month_columns, month_of, named_month

CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?|[AP]M")
# A spreadsheet's day number, and 01.1990, are dates only under a heading.
_HEADED_DATE = re.compile(r"\d{5}|\d\d\.\d{4}")


@dataclass
class Table:
    #: The column of the year or the date.
    at: int
    #: The other lines since the table before.
    above: list[Line]
    rows: list[Line] = field(default_factory=list)


def without_row_numbers(lines: list[Line]) -> list[Line]:
    """pandas and R number the rows, in a column with no heading."""
    start = next((place for place, line in enumerate(lines) if line.cells[0] in ("0", "1")), 0)
    body = [line for line in lines[start:] if line.cells[0].isdigit() and len(line.cells) > 1]
    counts = ([str(first + step) for step in range(len(body))] for first in (0, 1))
    if not start or len(body) < 2 or [line.cells[0] for line in body] not in counts:
        return lines
    if max(len(line.cells) for line in body) <= len(lines[start - 1].cells):
        return lines
    indent = lines[start - 1].indent
    cut = {line.number: replace(line, cells=line.cells[1:], n_cells=line.n_cells - 1, indent=indent) for line in body}
    return [cut.get(line.number, line) for line in lines]


def _bear_out(below: list[Line], header: Line, at: int) -> bool:
    if not any(_is_row(_in_place(line, header), at, header) for line in below[:4]):
        return False
    rows = [line for line in below if _is_row(_in_place(line, header), at, header)]
    firsts = [row.cells[0] for row in rows]
    # "Rainfall by year" is a title, and the last of "Jan ... Dec Year" is the year's mean.
    is_loose = header.indent is None or (rows[0].indent or 0) < header.indent
    run_first = all(map(is_time, firsts)) and len(set(firsts)) > 1 and sorted(firsts) in (firsts, firsts[::-1])
    return 2 * len(rows) >= len(below) and not (at and is_loose and run_first)


def _time_column(lines: list[Line]) -> tuple[Line, int] | None:
    """The header that names the year or the date, and the column, where the lines below bear it out."""
    for place, line in enumerate(lines):
        if _is_row(line, 0):
            break
        names = words_of(line)
        year, date = place_of(YEAR, names), place_of(DATE, names)
        for at in (year, date) if place_of(MONTH, names) is not None else (date, year):
            if at is not None and len(names) > 1 and _bear_out(lines[place + 1 : place + 27], line, at):
                return line, at
    return None


def _in_place(line: Line, header: Line) -> Line:
    """With the empty cells that it starts with under the header."""
    empty = [""] * min((line.indent or 0) - (header.indent or 0), len(header.cells) - len(line.cells))
    if not empty:
        return line
    return replace(line, cells=empty + line.cells, n_cells=len(empty) + line.n_cells)


def _is_row(line: Line, at: int, header: Line | None = None) -> bool:
    """A time, and values. One that is spoilt still counts, so that it is reported and not skipped."""
    time = line.cell(at)
    if line.cells[0].startswith(("#", "%")) or not (is_time(time) or (header and _HEADED_DATE.fullmatch(time))):
        return False
    rest = line.cells[:at] + line.cells[at + 1 :]
    if not any(map(is_value, rest)):
        return False
    if header is not None and header.indent is not None and len(line.cells) <= len(header.cells) <= line.n_cells:
        return True
    return 2 * sum(bool(is_value(cell) or named_month(cell) or CLOCK.fullmatch(cell)) for cell in rest) >= len(rest)


def require_no_lost_row(lines: list[Line], others: list[Line], table: Table) -> None:
    """A line of numbers that is no row, or a change of header, would otherwise be passed over without a word."""
    first, last = table.rows[0], table.rows[-1]
    numbers = [line.number for line in lines]
    beside = numbers[max(numbers.index(first.number) - 1, 0)], *numbers[numbers.index(last.number) + 1 :][:1]
    orders = {tuple(sorted(line.cells)): line.cells for line in table.above[-4:] if len(line.cells) > 1}
    for line in others:
        is_inside = first.number < line.number < last.number
        if is_inside and orders.get(tuple(sorted(line.cells)), line.cells) != line.cells:
            raise line.error("puts the columns in another order. Keep to one order throughout.")
        if line.cells[0].startswith(("#", "%")) or month_columns(line.cells) or is_span(line, table.rows[:2]):
            continue
        n_numbers, time = sum(map(is_number, line.cells)), line.cell(table.at)
        is_alike = len(line.cells) == len(first.cells) and is_time(time) and len(time) == len(first.cells[table.at])
        is_spoilt = time[:1].isdigit() and len(line.cells) == len(first.cells) == n_numbers + 1 > 2
        if (
            ((is_inside or line.number in beside) and (is_alike or is_spoilt))
            or n_numbers == len(line.cells) > 1
            or (is_inside and 2 * n_numbers >= len(line.cells) > 1)
        ):
            raise line.error(
                "is no row of a year or a date and its values, though it looks like one. Correct or remove it."
            )


def is_span(line: Line, following: list[Line]) -> bool:
    """PSL's first line: the first and the last year."""
    years = len(line.cells) == 2 and all(re.fullmatch(r"\d{3,4}([.,]0*)?", cell) for cell in line.cells)
    return years and (not following or any(len(row.cells) >= 13 and row.number > line.number for row in following))


def find_tables(lines: list[Line]) -> tuple[list[Table], list[Line]]:
    """The tables, and all other lines. A new table starts where a time comes again after a title."""
    header, named_at = _time_column(lines) or (None, 0)
    tables: list[Table] = []
    others: list[Line] = []
    seen: set[tuple[str, str]] = set()
    n_placed = 0
    for place, line in enumerate(lines):
        is_headed = header is not None and line.number > header.number
        row = _in_place(line, header) if header and named_at else line
        at = named_at if is_headed else int(named_month(line.cells[0]) is not None)
        is_preamble = not tables and (is_span(line, lines[place + 1 : place + 4]) or (header and not is_headed))
        if is_preamble or not _is_row(row, at, header):
            others.append(line)
            continue
        time = row.cells[at], row.cell(at + 1 if at == 0 else at - 1) if len(row.cells) < 13 else ""
        time = time if month_of(time[1]) else (time[0], "")
        if not tables or (len(others) > n_placed and time in seen):
            tables.append(Table(at, others[n_placed:]))
            seen = set()
        n_placed = len(others)
        seen.add(time)
        tables[-1].rows.append(row)
    return tables, others
