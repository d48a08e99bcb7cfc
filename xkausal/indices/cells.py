"""From a file's bytes to lines of cells and numbers, however an editor or a spreadsheet saved it."""

import codecs
import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# A monthly index of two thousand years fills a fifth of this.
_MAX_BYTES = 5_000_000
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig")),
)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
#: No number, date or heading is longer. A longer cell is never searched, which keeps reading linear.
LONGEST_CELL = 100
# The Met Office and JMA put a mark after an estimate.
_NUMBER = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?) ?(?:\*\*?|[#$)\]])?", re.IGNORECASE)
_MISSING = re.compile(r"|-++\*?|\*+|/+|[.—×]|#?n/?a|-?nan|null|none|missing|m", re.IGNORECASE)
_THOUSANDS = re.compile(r"(?<=\d)[,.'\s](?=\d{3}[.,])")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# In columns of fixed width, a long negative number or a field of stars runs into its neighbour.
_JOINT = re.compile(r"(?<=\d)(?=-\d*+[.,]\d|-999|\*{3})|(?<=[.,]\d)(?=-\d)|(?<=\*{3})(?=-?\.?\d)")
_DASHED_DATE = re.compile(r"\s*+\d++-(\d\d?|[12]\d{3})\b")


@dataclass(frozen=True)
class Line:
    number: int
    raw: str
    cells: list[str]
    #: With the empty cells at its end, which hold the others in their places.
    n_cells: int
    #: The empty cells before the first, or None where blanks part the cells.
    indent: int | None

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def ends(self) -> list[int]:
        """The place in the line at which each cell ends, less any mark after a number."""
        raw, end, ends = self.raw.expandtabs(), 0, []
        for cell in self.cells:
            end = raw.find(cell, end) + len(cell)
            ends.append(end - (cell[-1:] in "*#$)]" and is_number(cell)))
        return ends

    def __str__(self) -> str:
        shown = self.text if len(self.text) <= 60 else f"{self.text[:57]}..."
        return f"line {self.number} ({shown!r})"

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self} {problem}")


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        raw = b"" if path.stat().st_size > _MAX_BYTES else file.read(_MAX_BYTES + 1)
    if max(path.stat().st_size, len(raw)) > _MAX_BYTES:
        raise ValueError(
            f"it is larger than {_MAX_BYTES // 10**6} MB, far too large for a monthly index. Open it with xarray or "
            "pandas."
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 3 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page.
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text.rstrip("\0")):
        raise ValueError("it is not a text file. Open netCDF with xarray, and save a spreadsheet as CSV.")
    return text.rstrip("\0").translate(_PLAIN)


def _has_decimal_commas(line: str) -> bool:
    """As in "1950 -1,99 -1,69", where spaces part the cells."""
    words = _words(line.replace('"', " "))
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


def _delimiter(lines: list[str]) -> str | None:
    start = re.compile(r"[^\w#%]*+([A-Za-z]{3,9}\W++)?\d|[^#%]*?[,;|\t]\"?\d{4}")
    rows = list(filter(start.match, lines))
    for mark in ";|\t,":
        count = sum(mark in row.strip() and not (mark == "," and _has_decimal_commas(row)) for row in rows)
        if 2 * count > len(rows) and not (mark == "\t" and _tabs_only_pad(rows)):
            return mark
    return None


def _words(text: str) -> list[str]:
    # A year's row holds no date, so there a dash between digits can only be a sign.
    is_whole = re.fullmatch(r"[-*\d\s]+", text) and not _DASHED_DATE.match(text)
    if is_whole and len(numbers := re.findall(r"-?\d+(?:\*\*?(?!\*))?|\*+|-+(?!\d)", text)) >= 13:
        return numbers
    return [word for word in _JOINT.sub(" ", text).split() if word not in (")", "]")]


def _line(number: int, raw: str, delimiter: str | None) -> Line:
    words = raw.replace('"', " ")
    if delimiter is not None:
        cells = raw.split(delimiter)
        with suppress(csv.Error):
            cells = next(csv.reader([raw], delimiter=delimiter, skipinitialspace=True)) if '"' in raw else cells
        cells = [" ".join(cell.split()).strip("'") for cell in cells]
        filled = [place for place, cell in enumerate(cells) if cell]
        # A spreadsheet that did not split a line keeps it in one cell.
        words = cells[filled[0]] if filled else ""
        if len(filled) > 1 or len(_words(words)) == 1:
            return Line(number, raw, cells[filled[0] : filled[-1] + 1], len(cells) - filled[0], filled[0])
    cells = _words(words)
    return Line(number, raw, cells, len(cells), None)


def read_lines(path: Path) -> list[Line]:
    """The lines that hold anything, without the empty cells that pad them."""
    raw = {number: text for number, text in enumerate(re.split(r"\r\r?\n|[\r\n]", _read_text(path)), 1) if text.strip()}
    delimiter = _delimiter(list(raw.values()))
    return [line for number, text in raw.items() if (line := _line(number, text, delimiter)).cells]


def _digits(cell: str) -> str:
    """The number in a cell without its marks of thousands, or "" if it holds none."""
    cell = _THOUSANDS.sub("", cell) if 6 < len(cell) <= LONGEST_CELL else cell
    match = len(cell) <= LONGEST_CELL and _NUMBER.fullmatch(cell.replace(",", "."))
    return cell[: match.end(1)] if match else ""


def is_number(cell: str) -> bool:
    return bool(_digits(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or _MISSING.fullmatch(cell) is not None


def to_number(cell: str, decimal_mark: str = "") -> float:
    """NaN for a cell that says it is missing. Of a point and a comma together, the last is the decimal mark."""
    digits = _digits(cell) or "nan"
    if decimal_mark == "." and _GROUPED.fullmatch(digits):
        digits = digits.replace(",", "")
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def find_decimal_mark(rows: list[Line], at: int) -> str:
    """One mark serves the whole table, so that 1,234 cannot be read in two ways. The time, `at`, may be 01.1990."""
    seen: dict[str, tuple[Line, str]] = {}
    for row in rows:
        for cell in map(_digits, row.cells[:at] + row.cells[at + 1 :]):
            if marks := re.findall("[.,]", cell):
                seen.setdefault("either" if _GROUPED.fullmatch(cell) else marks[-1], (row, cell))
    if "." in seen and "," in seen:
        row, cell = max(seen["."], seen[","], key=lambda found: found[0].number)
        raise row.error(f"has {cell!r}, in a table with both decimal points and decimal commas. Use one of them.")
    if set(seen) == {"either"}:
        row, cell = seen["either"]
        raise row.error(f"has {cell!r}, whose comma may mark decimals or thousands. Save it with decimal points.")
    return "," if "," in seen else "."
