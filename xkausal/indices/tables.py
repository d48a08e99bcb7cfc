"""From a text file to one table: its rows of cells, and the notes around them.

A row is a line with a time and values. Any other line among the rows is refused, as is one beside them that looks like
a row.
"""

import csv
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from xkausal.prepare.time.dates import SEASONS

# The providers' words and marks, as `plain` gives them. To read one more provider's, add to these.
WATER_YEAR = "wy|water[ _]?(?:year|yr)"  # USGS
YEAR = f"years?|yr|yyyy|yy|ano|anno|annee|jahr|jaar|年|{WATER_YEAR}"
MONTH = "month|mon|mo|mes|mois|mese|monat|maand|月|seas|season|mm"
DAY, DATE = "day|dd", "date|datum|fecha|time"
TIME = f"(?!mm)(?:{YEAR}|{MONTH}|{DAY}|{DATE})"  # Alone, mm is a unit.
LABEL = f"{TIME}|stn|id|(station|site)([ _]?(id|no|number|code))?"  # KNMI, BoM
ANOMALY, BESIDE_ANOMALY = "anom", "total|climadjust|clim"  # CPC
MISSING = r"|-++\*?|\*+|/+|[.—×]|#?n/?a|-?nan|null|none|missing|m"  # Met Office ---, GISS ****, JMA ///, BoM null
ESTIMATE = r" ?(\*\*?|[#$)\]])$"  # After a number: Met Office * and #, JMA ) and ]
UNIT = r"(?i)[(\[].*[)\]]|(deg|°) ?[cf]|k|[cm]?m|[hk]?pa|mb|m3?/s|%|days|hours"
DESCRIPTION = r"# ?(?P<name>[^\s:]++) \[(?P<units>[^\]]*+)\] ?(?P<long_name>.*)"  # KNMI
SMOOTHED = r"\W*(r?oni(?![a-z])|(relative )?oceanic ni.o index)"  # NOAA's 3-month means
_MONTH_NAMES = (
    "january enero janeiro janvier gennaio januari janner, february febrero fevereiro fevrier febbraio februari, "
    "march marzo marco mars maerz mrz maart mrt marts, april abril avril aprile, may mayo maio maggio mei maj, "
    "june junio junho juin giugno, july julio julho juillet luglio, august agosto aout augustus augusti, "
    "september septiembre setembro septembre settembre, october octubre outubro octobre ottobre oktober, "
    "november noviembre novembro novembre, december diciembre dezembro decembre dicembre dezember desember"
)
_NAMED = {name: month for month, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
_MONTHS = {name[:size]: month for name, month in _NAMED.items() for size in range(3, 11) if name[:size] != "jui"}
# Headings that name a month only as one of the twelve. Two months together, as in the MEI, count as the second.
_CYCLES = (
    "decjan janfeb febmar marapr aprmay mayjun junjul julaug augsep sepoct octnov novdec",
    "dj jf fm ma am mj jj ja as so on nd",
    "i ii iii iv v vi vii viii ix x xi xii",
)

_TYPESET = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
_CLOCK = re.compile(r"(?<=\d)[T ]([01]?\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?(Z| UTC|[+-]\d\d:?\d\d)?")
# In columns of fixed width, a long negative number or a field of stars runs into its neighbour.
_JOINT = re.compile(r"(?<=\d)(?<!\d-\d\d)(?=-\d*+[.,]\d|-999|\*{3})|(?<=[.,]\d)(?=-\d)|(?<=\*{3})(?=-?\.?\d)")
_THOUSANDS = re.compile(r"(?<=\d)[,.' ](?=\d{3}(?:[,.' ]\d{3}){0,3}[.,])")
_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d++)?")
# A year, whole or decimal, YYYYMM(DD), a spreadsheet's day number, MM.YYYY, and a date in digits or with a word.
_TIME = re.compile(
    r"[012]\d{3}([.,]\d*)?|[12]\d{3}(0[1-9]|1[0-2])(\d\d)?|[1-4]\d{4}|\d\d\.[12]\d{3}|\d{1,4}[-/m年]\d{1,4}月?"
    r"|\d{1,4}([-/.]\d{1,4}){2}|(?=.*\d)(\d{1,4}[-/. ]*+)?(?P<word>[a-z]{3,})([-/., ]*+\d{1,4}+){0,2}"
)


def plain(cell: str) -> str:
    """In lower case, without accents or the mark of a comment."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell.lower())).lstrip("#% ").rstrip(".,: ")


def place_of(kind: str, headings: list[str]) -> int | None:
    """Of the first heading of a kind above, such as YEAR."""
    return next((place for place, heading in enumerate(headings) if re.fullmatch(kind, plain(heading))), None)


def _digits(cell: str) -> str:
    """The number in a cell without its marks of thousands or of an estimate, or "" if it holds none."""
    digits = _THOUSANDS.sub("", re.sub(ESTIMATE, "", cell))
    return digits if _NUMBER.fullmatch(digits) else ""


def to_number(cell: str) -> float:
    return float(_digits(cell).replace(",", ".") or "nan")


def is_value(cell: str) -> bool:
    return bool(_digits(cell) or re.fullmatch(MISSING, cell.lower()))


def month_of(cell: str) -> int | None:
    """Of a month's number or name, or of a season's middle month."""
    return int(x) if (x := to_number(cell)) in range(1, 13) else _MONTHS.get(plain(cell), SEASONS.get(plain(cell)))


def month_columns(headings: list[str]) -> dict[int, int]:
    """The place of each of the twelve months among the headings, from left to right. Empty unless all are there."""
    names = [plain(heading) for heading in headings]
    by_word = [next(filter(None, map(_MONTHS.get, re.findall("[a-z]+", name))), None) for name in names]
    by_number = [month_of(re.sub(rf"^(m|{MONTH})[ _]?(?=\d)|月$", "", name)) for name in names]
    cycles = [{name: month for month, name in enumerate(cycle.split(), 1)} for cycle in _CYCLES]
    for months in (by_word, by_number, *([cycle.get(name) for name in names] for cycle in cycles)):
        if len(columns := dict([(month, place) for place, month in enumerate(months) if month][:12])) == 12:
            return columns
    start = "".join(name if len(name) == 1 else " " for name in names).find("jfmamjjasond")
    return {month + 1: start + month for month in range(12) if start >= 0}


def _is_time(cell: str) -> bool:
    match = _TIME.fullmatch(plain(cell))
    return match is not None and bool(not match["word"] or month_of(match["word"]))


class Line(NamedTuple):
    number: int
    raw: str
    #: Up to the last that holds anything. `n_cells` also counts the empty ones after it.
    cells: list[str]
    n_cells: int
    #: Whether a delimiter or fixed widths hold each cell in its column. Blanks alone do not.
    is_placed: bool = False

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def headings(self) -> list[list[str]]:
        """The ways to part it. Between blanks, a heading ends at a wide gap, or takes in its units or a number."""
        if self.is_placed:
            return [[self.cells[0].lstrip("#% "), *self.cells[1:]]]
        raw, word = self.raw.strip().lstrip("#% "), r'(?i)"[^" ][^"]*"|water year|[^\s,"]+'
        ways = [re.split(r"\s\s+|[\t,]", raw)]
        ways += [re.findall(word + tail, raw) for tail in (r"(?: [(\[].*?[)\]])?", r"(?: [\d.]++(?!\S))?", "")]
        return [[" ".join(heading.strip('"').split()) for heading in way] for way in ways]

    def __str__(self) -> str:
        return f"line {self.number} ({self.text if len(self.text) <= 60 else self.text[:57] + '...'!r})"


class Table(NamedTuple):
    rows: list[Line]
    #: The column of the year or the date, and the cells of a full row.
    time_column: int
    width: int
    #: Every line that is no row, those before this table, and those that are not another table's title.
    notes: list[Line]
    above: list[Line]
    captions: list[Line]
    #: The line that announces the first and the last year, as PSL's first does.
    span: Line | None

    def column(self, place: int) -> list[str]:
        return [row.cell(place) for row in self.rows]

    def require(self, fits: Iterable[object], problem: str) -> None:
        """Refuse the first row that does not fit."""
        for row, is_fit in zip(self.rows, fits, strict=True):
            if not is_fit:
                raise ValueError(f"{row} {problem}")


def read_table(path: Path, which: int | None) -> Table:
    lines = _read_lines(path)
    at = _time_column(lines)
    tables, notes = _tables_and_notes(lines, at)
    if not tables:
        raise ValueError("no line starts with a year of four digits or a date, and goes on with numbers. Use pandas.")
    if (len(tables) > 1 and which is None) or (which or 0) not in range(len(tables)):
        firsts = ", ".join(f"line {rows[0].number}" for rows in tables[:20]) + ", ..." * (len(tables) > 20)
        raise ValueError(f"it holds tables that start at {firsts}. Choose one with table=, counting from 0.")
    rows = tables[which := int(which or 0)]
    above = [line for line in notes if line.number < rows[0].number]
    title = [line for line in above if not which or line.number > tables[which - 1][-1].number]
    captions = title + [line for line in notes if line.number > tables[-1][-1].number]
    _require_no_lost_row(lines, notes, title, rows, at)
    rows = _without_coverage(rows)
    # That of most rows, except that under a delimited header the last columns may be empty in most.
    sizes = Counter(len(row.cells) for row in rows)
    headed = max((len(line.cells) for line in above[-4:] if line.is_placed), default=0)
    width = max(max(sizes, key=lambda size: (sizes[size], size)), min(max(sizes), headed))
    full = next((row for row in rows if len(row.cells) == width), rows[0])
    rows = [row if row.is_placed or len(row.cells) >= width else _in_columns_of(full, row) for row in rows]
    table = Table(rows, at, width, notes, above, captions, next(filter(_is_span, title), None) if width > 12 else None)

    # One decimal mark serves the whole table, so that 1,234 cannot be read in two ways.
    texts = [" ".join(map(_digits, row.cells[:at] + row.cells[at + 1 :])) for row in rows]
    other = {".": ",", ",": "."}[re.findall("[.,]", " ".join(texts) + ".")[0]]
    table.require((other not in text for text in texts), "mixes decimal points and decimal commas. Use one of them.")
    if "," not in re.sub(r"\b[1-9]\d{0,2},\d{3}\b", "", " ".join(texts)):
        table.require(("," not in text for text in texts), "has a comma of decimals or thousands. Use decimal points.")
    return table


def _read_lines(path: Path) -> list[Line]:
    """The lines that hold anything, parted by the delimiter under which most digits are of numbers or times."""
    if path.stat().st_size > 5_000_000:
        raise ValueError("it is larger than 5 MB, far too large for a monthly index. Open it with xarray or pandas.")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))  # UTF-8, 16 or 32, with or without a mark.
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is not a text file. Open netCDF with xarray, and save a spreadsheet as CSV.")
    texts = re.split(r"\r\r?\n|[\r\n]", _CLOCK.sub("", text.translate(_TYPESET)))
    sample = [text for text in texts if re.match(r"[^#%]*\d{4}", text)][-200:]

    def merit(delimiter: str | None) -> tuple[int, ...]:
        # Only timed lines of one length count, so tabs that merely pad lose to blanks.
        digits, n_placed = Counter[int](), Counter[int]()
        lines = [_split(0, text, delimiter) for text in sample]
        for line in (line for line in lines if line.n_cells > 1 and any(map(_is_time, line.cells))):
            digits[line.n_cells] += sum(len(re.findall(r"\d", x)) for x in line.cells if _digits(x) or _is_time(x))
            n_placed[line.n_cells] += line.is_placed
        return max(((digits[size], n_placed[size], -size) for size in digits), default=())

    delimiter = max((None, ";", "|", "\t", ","), key=merit)
    return [line for number, text in enumerate(texts, 1) if (line := _split(number, text, delimiter)).cells]


def _split(number: int, raw: str, delimiter: str | None) -> Line:
    """One line at a time, so that a stray quote in a note swallows no row. None stands for blanks."""
    if delimiter and len(raw) < csv.field_size_limit():
        parts = next(csv.reader([raw], delimiter=delimiter, skipinitialspace=True))
        cells = [" ".join(part.split()).strip("'") for part in parts]
        filled = [place for place, cell in enumerate(cells) if cell]
        if len(filled) > 1 or len("".join(cells).split()) == 1:
            return Line(number, raw, cells[: filled[-1] + 1], len(cells), True)
        raw = "".join(parts)  # A spreadsheet that did not split a line keeps it in one cell.
    cells = _JOINT.sub(" ", raw.replace('"', " ")).split()
    return Line(number, raw, cells, len(cells))


def _time_column(lines: list[Line]) -> int:
    """Of the columns that hold a time in most rows, the one headed as the year or the date, or else the first."""
    timed = [(line, place) for line in lines for place, cell in enumerate(line.cells) if _is_time(cell)]
    counts = Counter(place for line, place in timed if line.text[0] not in "#%" and any(map(is_value, line.cells)))
    most = max(counts.values(), default=0)
    places = sorted(place for place in counts if counts[place] > 0.7 * most) or [0]
    for line, below in pairwise(line for line in lines if re.search(r"\w", line.text)):
        # The rows' numbers may have no heading.
        ways = [[""] * (below.cells[0] in ("0", "1") and len(way) < len(below.cells)) + way for way in line.headings()]
        names = next((way for way in ways if len(below.cells) <= len(way) <= below.n_cells), [])
        kinds = (YEAR, DATE) if place_of(MONTH, names) is not None else (DATE, YEAR)
        headed = [place for kind in kinds if (place := place_of(kind, names)) in places]
        # With no heading over the years, the last of "Jan ... Dec Year" is the year's mean.
        if headed and names[places[0]]:
            return headed[0] if line.is_placed else min(headed)
    return places[0]


def _is_span(line: Line) -> bool:
    return re.fullmatch(r"\d{4}([.,]0*)? \d{4}([.,]0*)?", line.text) is not None


def _tables_and_notes(lines: list[Line], at: int) -> tuple[list[list[Line]], list[Line]]:
    """Each table's rows, and the other lines. A table starts where a time recurs after a note."""
    tables: list[list[Line]] = []
    notes: list[Line] = []
    seen: set[tuple[str, ...]] = set()
    for place, line in enumerate(lines):
        rest = line.cells[:at] + line.cells[at + 1 :]
        # A row that is spoilt still counts, so that it is reported and not skipped.
        is_row = line.is_placed or 2 * sum(bool(is_value(cell) or month_of(cell)) for cell in rest) >= len(rest)
        is_row &= _is_time(line.cell(at)) and line.text[0] not in "#%" and any(rest) and any(map(is_value, rest))
        if not is_row or (
            _is_span(line) and not tables and all(len(x.cells) > 2 for x in lines[place + 1 : place + 2])
        ):
            notes.append(line)
            continue
        beside = line.cell(at - 1 if at else 1)
        time = line.cells[at], beside if len(line.cells) < 13 and month_of(beside) else ""
        if not tables or (time in seen and notes and notes[-1] is lines[place - 1]):
            tables.append([])
            seen.clear()
        seen.add(time)
        tables[-1].append(line)
    return tables, notes


def _require_no_lost_row(lines: list[Line], notes: list[Line], title: list[Line], rows: list[Line], at: int) -> None:
    near = {line.number for line in lines[max(lines.index(rows[0]) - 1, 0) : lines.index(rows[-1]) + 2]}
    headers = {tuple(sorted(line.cells)): line.cells for line in title}
    for line in notes:
        is_inside = rows[0].number < line.number < rows[-1].number
        header, time, words = headers.get(tuple(sorted(line.cells))), line.cell(at), list(filter(None, line.cells))
        if is_inside and header and header != line.cells:
            raise ValueError(f"{line} puts the columns in another order. Keep to one order throughout.")
        is_empty = not re.search(r"\w", line.text) or (words == [time] and _is_time(time))
        is_header = (header and (is_inside or _is_span(line))) or month_columns(words)
        n_numbers = sum(bool(_digits(word)) for word in words)
        is_alike = _is_time(time) and len(line.cells) == len(rows[0].cells)
        is_spoilt = not re.fullmatch(r"\D+", "".join(line.cells[: at + 1])) and 2 * n_numbers >= len(words) > 1
        is_lost = is_inside or n_numbers == len(words) > 1 or (line.number in near and (is_alike or is_spoilt))
        if is_lost and not (line.text[0] in "#%" or is_empty or is_header):
            raise ValueError(f"{line} is no row of a four-digit year or a date and its values. Correct or remove it.")


def _without_coverage(rows: list[Line]) -> list[Line]:
    """Under each year, CRU gives the percentage of the area that was observed. Where that is 0, there is no value."""
    kept = []
    for row, below in zip(rows[::2], rows[1::2], strict=False):
        is_coverage = re.fullmatch(r"\d+( (\d\d?|100)){12}", below.text) and not "".join(row.cells).isdigit()
        if is_coverage and row.cells[0] == below.cells[0]:
            kept.append(row._replace(cells=["" if below.cell(i) == "0" else x for i, x in enumerate(row.cells)]))
    return kept if 2 * len(kept) == len(rows) else rows


def _in_columns_of(full: Line, row: Line) -> Line:
    """A short row cut where the cells of a full one end, if that cuts none of its own but a field of stars."""
    raw, ends = row.raw.expandtabs().rstrip(), [0]
    for cell in full.cells:
        ends.append(full.raw.expandtabs().find(cell, ends[-1]) + len(cell))
    cells = [raw[start:end].lstrip() for start, end in pairwise(ends) if start < len(raw)]
    if len(raw) not in ends or [x for x in cells if x.strip("*")] != [x for x in row.cells if x.strip("*")]:
        return row
    # A row that only stops early looks the same as one that has lost a cell.
    return Line(row.number, raw, cells, len(full.cells) if "" in cells else len(cells), True)
