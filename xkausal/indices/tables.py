"""From a text file to one table: its rows of cells, the headings over them, and the notes around them.

The file is split into lines of cells. A line with a time and values is a row, and every other line is a note.
"""

import csv
import json
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from xkausal.indices.vocabulary import (
    CLOCK,
    DATE,
    MONTH,
    TIME,
    YEAR,
    decimal_mark_of,
    digits_of,
    is_number,
    is_time,
    is_value,
    month_columns,
    month_of,
    named_month,
    place_of,
    to_number,
)

# A monthly index of two thousand years fills a fifth of this.
_MAX_BYTES = 5_000_000
_TYPESET = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
_LIKE_A_ROW = re.compile(r"[^\w#%]*+([A-Za-z]{3,9}\W++)?\d|[^#%]*?[,;|\t]\"?\d{4}")
# In columns of fixed width, a long negative number or a field of stars runs into its neighbour.
_JOINT = re.compile(r"(?<=\d)(?=-\d*+[.,]\d|-999|\*{3})|(?<=[.,]\d)(?=-\d)|(?<=\*{3})(?=-?\.?\d)")
_DASHED_DATE = re.compile(r"\s*+\d++-(\d\d?|[12]\d{3})\b")
# A spreadsheet's day number, and 01.1990, are dates only under a heading.
_HEADED_DATE = re.compile(r"\d{5}|\d\d\.\d{4}")


@dataclass(frozen=True)
class Line:
    """A line's cells, from the first that holds anything to the last."""

    number: int
    raw: str
    cells: list[str]
    #: With the empty cells at its end, which hold the others in their places.
    n_cells: int
    #: Whether a delimiter parts the cells, or blanks do.
    is_delimited: bool = False
    #: The empty cells before the first.
    indent: int = 0

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%"))

    @property
    def words(self) -> list[str]:
        """The cells, without the mark of a comment."""
        first = self.cells[0].lstrip("#% ")
        return [first, *self.cells[1:]] if first else self.cells[1:]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def ends(self) -> list[int]:
        """The place in the line at which each cell ends, less any mark after a number."""
        raw, end, ends = self.raw.expandtabs(), 0, []
        for cell in self.cells:
            end = raw.find(cell, end) + len(cell)
            ends.append(end - (is_number(cell) and cell[-1] != digits_of(cell)[-1]))
        return ends

    def __str__(self) -> str:
        shown = self.text if len(self.text) <= 60 else f"{self.text[:57]}..."
        return f"line {self.number} ({shown!r})"

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self} {problem}")


@dataclass(frozen=True)
class Table:
    rows: list[Line]
    #: The column of the year or the date.
    time_column: int
    #: The cells of a full row.
    width: int
    decimal_mark: str
    #: Where the columns have fixed widths: the column that ends at each place in a line.
    edges: dict[int, int]
    #: The numbers of the short rows whose cells those edges have put in their columns.
    aligned: set[int]
    #: Every line of the file that is no row, and those of them before this table.
    notes: list[Line]
    above: list[Line]
    #: The notes that speak of this table: those since the one before, and those at the end of the file.
    captions: list[Line]
    #: The line that announces the first and the last year.
    span: Line | None

    def column(self, place: int) -> list[str]:
        return [row.cell(place) for row in self.rows]

    def value(self, row: Line, place: int) -> float:
        if not is_value(cell := row.cell(place)):
            raise row.error(f"has {cell[:30]!r} where a number belongs. Correct it, or write NaN.")
        return to_number(cell, self.decimal_mark)


def read_table(path: Path, which: int | None) -> Table:
    lines = _without_row_numbers(_read_lines(path))
    header, at = _time_header(lines)
    time_columns, tables, notes = _sort_lines(lines, header, at)
    if not tables:
        raise ValueError(
            "no line starts with a year or a date and goes on with numbers. The layouts are a row for each year, "
            "year-month-value, date-value, and decimal year-value."
        )
    if (len(tables) > 1 and which is None) or (which or 0) not in range(len(tables)):
        firsts = ", ".join(f"line {rows[0].number}" for rows in tables[:20]) + ", ..." * (len(tables) > 20)
        raise ValueError(f"it holds tables that start at {firsts}. Choose one with table=, counting from 0.")
    which = int(which or 0)
    rows, at = tables[which], time_columns[which]
    above = [line for line in notes if line.number < rows[0].number]
    title = [line for line in above if not which or line.number > tables[which - 1][-1].number]
    captions = title + [line for line in notes if line.number > tables[-1][-1].number]
    span = next((line for line in title if _is_span(line, rows[:2])), None)
    _require_no_lost_row(lines, notes, title, rows, at)

    rows = _without_coverage(rows)
    decimal_mark, width = _decimal_mark(rows, at), _width(rows, above)
    edges = _edges(rows, width)
    aligned = {row.number: new for row in rows if len(row.cells) < width and edges and (new := _aligned(row, edges))}
    rows = [aligned.get(row.number, row) for row in rows]
    return Table(rows, at, width, decimal_mark, edges, set(aligned), notes, above, captions, span)


# Lines of cells


def _read_lines(path: Path) -> list[Line]:
    """The lines that hold anything."""
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(
            f"it is larger than {_MAX_BYTES // 10**6} MB, far too large for a monthly index. Open it with xarray or "
            "pandas."
        )
    try:
        text = raw.decode(json.detect_encoding(raw)).rstrip("\0")  # UTF-8, 16 or 32, with or without a mark.
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace").rstrip("\0")  # Digits are the same in every code page.
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is not a text file. Open netCDF with xarray, and save a spreadsheet as CSV.")
    texts = re.split(r"\r\r?\n|[\r\n]", text.translate(_TYPESET))
    delimiter = _delimiter(list(filter(_LIKE_A_ROW.match, texts)))
    return [line for number, text in enumerate(texts, 1) if (line := _line(number, text, delimiter)).cells]


def _delimiter(rows: list[str]) -> str | None:
    """The first mark that parts most rows. None stands for blanks."""
    for mark in ";|\t,":
        count = sum(mark in row.strip() and not (mark == "," and _has_decimal_commas(row)) for row in rows)
        if 2 * count > len(rows) and not (mark == "\t" and _tabs_only_pad(rows)):
            return mark
    return None


def _has_decimal_commas(row: str) -> bool:
    """As in "1950 -1,99 -1,69", where spaces part the cells."""
    words = _split_at_blanks(row.replace('"', " "))
    return len(words) > 1 and all(re.fullmatch(r"[^,]*|[-+]?\d+,\d+(e[-+]?\d+)?", w, re.IGNORECASE) for w in words)


def _tabs_only_pad(rows: list[str]) -> bool:
    """Tabs are blanks like any other where they follow commas, take turns with spaces, or come in uneven runs."""
    counts = Counter(row.strip().count("\t") for row in rows)
    is_even = max(Counter(row.count("\t") for row in rows).values()) > 0.8 * len(rows)
    n_tabs, n_words = max(counts), max(len(row.split()) for row in rows)
    if not is_even and n_tabs >= n_words and (2 * counts[n_tabs] <= len(rows) or n_tabs >= 1.5 * n_words):
        return True
    cells = [cell.split() for row in rows if "\t" in row.strip() for cell in row.split("\t")]
    return any(
        words[-1].endswith(",") or (len(words) > 1 and all(map(is_value, words[-2:] if "." in words[-1] else words)))
        for words in cells
        if words and not is_number(" ".join(words))
    )


def _split_at(delimiter: str, text: str) -> list[str]:
    """One line at a time, so that a stray quote in a note swallows no row."""
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return text.split(delimiter)  # It has a cell too long for csv.


def _split_at_blanks(text: str) -> list[str]:
    # A year's row holds no date, so there a dash between digits can only be a sign.
    is_whole = re.fullmatch(r"[-*\d\s]+", text) and not _DASHED_DATE.match(text)
    if is_whole and len(numbers := re.findall(r"-?\d+(?:\*\*?(?!\*))?|\*+|-+(?!\d)", text)) >= 13:
        return numbers
    return [word for word in _JOINT.sub(" ", text).split() if word not in (")", "]")]


def _line(number: int, raw: str, delimiter: str | None) -> Line:
    text = raw.replace('"', " ")
    if delimiter is not None:
        cells = [" ".join(cell.split()).strip("'") for cell in _split_at(delimiter, raw)]
        filled = [place for place, cell in enumerate(cells) if cell]
        # A spreadsheet that did not split a line keeps it in one cell.
        text = cells[filled[0]] if filled else ""
        if len(filled) > 1 or len(_split_at_blanks(text)) == 1:
            return Line(number, raw, cells[filled[0] : filled[-1] + 1], len(cells) - filled[0], True, filled[0])
    cells = _split_at_blanks(text)
    return Line(number, raw, cells, len(cells))


def _without_row_numbers(lines: list[Line]) -> list[Line]:
    """pandas and R number the rows, in a column with no heading."""
    start = next((place for place, line in enumerate(lines) if line.cells[0] in ("0", "1")), 0)
    body = [line for line in lines[start:] if line.cells[0].isdigit() and len(line.cells) > 1]
    counts = ([str(first + step) for step in range(len(body))] for first in (0, 1))
    if not start or len(body) < 2 or [line.cells[0] for line in body] not in counts:
        return lines
    header = lines[start - 1]
    if max(len(line.cells) for line in body) <= len(header.cells):
        return lines
    cut = {
        line.number: Line(line.number, line.raw, line.cells[1:], line.n_cells - 1, header.is_delimited, header.indent)
        for line in body
    }
    return [cut.get(line.number, line) for line in lines]


# Rows and notes


def _is_row(line: Line, at: int, header: Line | None = None) -> bool:
    """A time in column `at`, and values. One that is spoilt still counts, so that it is reported and not skipped."""
    time = line.cell(at)
    if line.is_comment or not (is_time(time) or (header and _HEADED_DATE.fullmatch(time))):
        return False
    rest = line.cells[:at] + line.cells[at + 1 :]
    if not any(map(is_value, rest)):
        return False
    if header and header.is_delimited and len(line.cells) <= len(header.cells) <= line.n_cells:
        return True
    return 2 * sum(bool(is_value(cell) or named_month(cell) or CLOCK.fullmatch(cell)) for cell in rest) >= len(rest)


def _is_span(line: Line, following: list[Line]) -> bool:
    """PSL's first line: the first and the last year."""
    years = len(line.cells) == 2 and all(re.fullmatch(r"\d{3,4}([.,]0*)?", cell) for cell in line.cells)
    return years and (not following or any(len(row.cells) >= 13 and row.number > line.number for row in following))


def _under(header: Line, line: Line) -> Line:
    """With the empty cells that it starts with under the header."""
    empty = [""] * min(line.indent - header.indent, len(header.cells) - len(line.cells))
    return replace(line, cells=empty + line.cells, n_cells=len(empty) + line.n_cells) if empty else line


def _time_header(lines: list[Line]) -> tuple[Line | None, int]:
    """The header that names the year or the date, and that column, where the lines below bear it out."""
    for place, line in enumerate(lines):
        if _is_row(line, 0):
            break
        names = line.words
        year, date = place_of(YEAR, names), place_of(DATE, names)
        for at in (year, date) if place_of(MONTH, names) is not None else (date, year):
            if at is not None and len(names) > 1 and _bear_out(lines[place + 1 : place + 27], line, at):
                return line, at
    return None, 0


def _bear_out(below: list[Line], header: Line, at: int) -> bool:
    if not any(_is_row(_under(header, line), at, header) for line in below[:4]):
        return False
    rows = [line for line in below if _is_row(_under(header, line), at, header)]
    firsts = [row.cells[0] for row in rows]
    # "Rainfall by year" is a title, and the last of "Jan ... Dec Year" is the year's mean.
    is_loose = not header.is_delimited or rows[0].indent < header.indent
    run_first = all(map(is_time, firsts)) and len(set(firsts)) > 1 and sorted(firsts) in (firsts, firsts[::-1])
    return 2 * len(rows) >= len(below) and not (at and is_loose and run_first)


def _sort_lines(lines: list[Line], header: Line | None, headed: int) -> tuple[list[int], list[list[Line]], list[Line]]:
    """Each table's time column, each table's rows, and the notes. A table starts where a time recurs after a note."""
    time_columns: list[int] = []
    tables: list[list[Line]] = []
    notes: list[Line] = []
    seen: set[tuple[str, str]] = set()
    for place, line in enumerate(lines):
        row = _under(header, line) if header and headed else line
        at = headed if header else int(named_month(line.cells[0]) is not None)
        is_preamble = (header and line.number <= header.number) or (
            not tables and _is_span(line, lines[place + 1 : place + 4])
        )
        if is_preamble or not _is_row(row, at, header):
            notes.append(line)
            continue
        beside = row.cell(at - 1 if at else 1)
        time = row.cells[at], beside if len(row.cells) < 13 and month_of(beside) else ""
        if not tables or (time in seen and notes and notes[-1] is lines[place - 1]):
            time_columns.append(at)
            tables.append([])
            seen.clear()
        seen.add(time)
        tables[-1].append(row)
    return time_columns, tables, notes


def _require_no_lost_row(lines: list[Line], notes: list[Line], title: list[Line], rows: list[Line], at: int) -> None:
    """A line of numbers that is no row, or a change of header, would otherwise be passed over without a word."""
    first, last = rows[0], rows[-1]
    numbers = [line.number for line in lines]
    beside = numbers[max(numbers.index(first.number) - 1, 0)], *numbers[numbers.index(last.number) + 1 :][:1]
    orders = {tuple(sorted(line.cells)): line.cells for line in title[-4:] if len(line.cells) > 1}
    for line in notes:
        is_inside = first.number < line.number < last.number
        if is_inside and orders.get(tuple(sorted(line.cells)), line.cells) != line.cells:
            raise line.error("puts the columns in another order. Keep to one order throughout.")
        if line.is_comment or month_columns(line.cells) or _is_span(line, rows[:2]):
            continue
        n_numbers, time = sum(map(is_number, line.cells)), line.cell(at)
        is_alike = len(line.cells) == len(first.cells) and is_time(time) and len(time) == len(first.cells[at])
        is_spoilt = time[:1].isdigit() and len(line.cells) == len(first.cells) == n_numbers + 1 > 2
        if (
            ((is_inside or line.number in beside) and (is_alike or is_spoilt))
            or n_numbers == len(line.cells) > 1
            or (is_inside and 2 * n_numbers >= len(line.cells) > 1)
        ):
            raise line.error(
                "is no row of a year or a date and its values, though it looks like one. Correct or remove it."
            )


def _without_coverage(rows: list[Line]) -> list[Line]:
    """Under each year, CRU gives the percentage of the area that was observed. Where that is 0, there is no value."""
    pairs = list(zip(rows[::2], rows[1::2], strict=False))
    if len(rows) % 2 or not all(
        row.cells[0] == below.cells[0]
        and len(below.cells) == 13
        and all(re.fullmatch(r"\d\d?|100", cell) for cell in below.cells[1:])
        and not "".join(row.cells).isdigit()
        for row, below in pairs
    ):
        return rows
    return [
        replace(row, cells=["" if below.cell(place) == "0" else cell for place, cell in enumerate(row.cells)])
        for row, below in pairs
    ]


# Columns


def _decimal_mark(rows: list[Line], at: int) -> str:
    """One mark serves the whole table, so that 1,234 cannot be read in two ways. The time, `at`, may be 01.1990."""
    seen: dict[str, tuple[Line, str]] = {}
    for row in rows:
        for digits in map(digits_of, row.cells[:at] + row.cells[at + 1 :]):
            if mark := decimal_mark_of(digits):
                seen.setdefault(mark, (row, digits))
    if "." in seen and "," in seen:
        row, digits = max(seen["."], seen[","], key=lambda found: found[0].number)
        raise row.error(f"has {digits!r}, in a table with both decimal points and decimal commas. Use one of them.")
    if set(seen) == {"either"}:
        row, digits = seen["either"]
        raise row.error(f"has {digits!r}, whose comma may mark decimals or thousands. Save it with decimal points.")
    return "," if "," in seen else "."


def _width(rows: list[Line], above: list[Line]) -> int:
    """That of most rows, except that under a delimited header the last columns may be empty in most."""
    counts = Counter(len(row.cells) for row in rows)
    headed = max((len(line.cells) for line in above[-4:] if line.is_delimited), default=0)
    return max(max(counts, key=lambda size: (counts[size], size)), min(max(counts), headed))


def _edges(rows: list[Line], width: int) -> dict[int, int]:
    full = [tuple(row.ends()) for row in rows if len(row.cells) == width and not row.is_delimited]
    ends, count = Counter(full).most_common(1)[0] if full else ((), 0)
    return {end: place for place, end in enumerate(ends)} if 2 * count > len(full) else {}


def _aligned(row: Line, edges: dict[int, int]) -> Line | None:
    """A short row with empty cells for the columns that it leaves blank, if all its cells stand in columns."""
    cells: list[str] = []
    for cell, end in zip(row.cells, row.ends(), strict=True):
        # Only a field of stars can cover several columns.
        if end not in edges or (cell[0] != "*" and any(place in edges for place in range(end - len(cell) + 1, end))):
            return None
        cells += [*[""] * (edges[end] - len(cells)), cell]
    # A row that only stops early looks the same as one that has lost a cell.
    return replace(row, cells=cells, n_cells=len(edges) if len(cells) > len(row.cells) else len(cells))


# Headings


def readings(line: Line, edges: dict[int, int]) -> list[list[str]]:
    """The ways to part a line into headings, the surest first. Between blanks, a heading may have several words."""
    words = line.words
    if line.is_delimited:
        return [words]

    def grouped(starts: list[bool]) -> list[str]:
        places = [place for place, start in enumerate(starts) if start or not place]
        return [" ".join(words[first:end]) for first, end in zip(places, [*places[1:], None], strict=False)]

    raw = line.raw.strip().lstrip("#%")
    ends = line.ends()[len(line.cells) - len(words) :]
    are_units = [word[0] in "([" or word[-1] in ")]" for word in words]
    by_quotes = _split_at(" ", " ".join(raw.split())) if '"' in raw else []
    by_edges = grouped([end in edges for end in [0, *ends[:-1]]]) if edges and edges.keys() <= set(ends) else []
    by_gaps = [" ".join(part.split()) for part in re.split(r"\s\s|[\t,]", raw.replace('"', "")) if part.strip()]
    with_units = grouped([not is_unit for is_unit in are_units])
    with_numbers = grouped([not (is_unit or is_number(word)) for word, is_unit in zip(words, are_units, strict=True)])
    ways = (by_quotes, by_edges, by_gaps, with_units, with_numbers, words)
    return [list(way) for way in dict.fromkeys(map(tuple, ways)) if way]


def find_headings(table: Table, start: int, clocks: list[int]) -> tuple[Line | None, list[str]]:
    """A line near the rows with a heading for each column, or for each from `start` on, where the values begin.

    One that names the time wins over a nearer one, which is then a row of units or a title.
    """
    found, width = [], table.width
    for line in table.above[:-5:-1]:
        ways = [way for way in readings(line, table.edges) if any(char.isalpha() for word in way for char in word)]
        if line.is_delimited and line.n_cells >= width:
            ways += [(way + [""] * width)[:width] for way in ways if place_of(TIME, way) is not None]
        if clocks:
            # The time of day may share the date's heading.
            ways += [[*way[: clocks[0]], *[""] * len(clocks), *way[clocks[0] :]] for way in ways]
        timed = [way for way in ways if place_of(f"(?!mm)(?:{TIME})", way) is not None]
        if fits := [way for way in timed if len(way) == width]:
            return line, fits[0]
        found += [
            (line, [""] * (width - len(way)) + way) for way in ways if not timed and len(way) in (width, width - start)
        ]
    return next((item for item in found if len(set(item[1][start:])) > 1 or width == start + 1), (None, [""] * width))
