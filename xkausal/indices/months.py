"""The month that a word, a heading or a date names."""

import re
import unicodedata
from contextlib import suppress

import numpy as np

from xkausal.indices.cells import LONGEST_CELL, Line, is_number, to_number
from xkausal.prepare.time.dates import SEASONS, from_stamps, looks_like_date, parse_dates, warn_if_months_count_from_one

# English, Spanish, Portuguese, French, Italian, German, Dutch and the Nordic languages, without their accents.
_NAMES = (
    "january enero janeiro janvier gennaio januari janner",
    "february febrero fevereiro fevrier febbraio februari",
    "march marzo marco mars maerz mrz maart mrt marts",
    "april abril avril aprile",
    "may mayo maio maggio mei maj",
    "june junio junho juin giugno",
    "july julio julho juillet luglio",
    "august agosto aout augustus augusti",
    "september septiembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dicembre dezember desember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_SHORT = [names[:3] for names in _NAMES]
# Headings that name a month only as one of the twelve. Two months together, as in the MEI, count as the second.
_CYCLES = (
    *map(list, ("jfmamjjasond", "efmamjjasond", "gfmamglasond")),
    ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"],
    *([_SHORT[month - 1][:length] + _SHORT[month][:length] for month in range(12)] for length in (1, 3)),
    list(SEASONS),
)
_RUNS = {(*cycle[first:], *cycle[:first]): first for cycle in _CYCLES for first in range(12)}
_NUMBERED = re.compile(r"(?:m|mo|mon|month|mes|mois|monat)?[ _]?(0?[1-9]|1[0-2])(?:\.0*|[^\x00-\x7f]{1,2})?")
_DECIMAL_YEAR = re.compile(r"[012]?\d{3}([.,]\d*)?")
_PACKED = re.compile(r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)?")
_YEAR_LAST = re.compile(r"^(\d\d?)\W+(\d\d?)\W+(\d{4})")


def plain(cell: str) -> str:
    """In lower case, without accents or the mark of a comment."""
    text = cell[:LONGEST_CELL].lower()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text)))
    return text.lstrip("#% ").rstrip(".,: ")


def named_month(cell: str) -> int | None:
    """Of a month's name, whole or cut short, or of a season's middle month."""
    return (_MONTHS.get(plain(cell)) or SEASONS.get(plain(cell))) if cell[:1].isalpha() else None


def month_of(cell: str) -> int | None:
    return int(number) if (number := to_number(cell)) in range(1, 13) else named_month(cell)


def month_columns(headings: list[str]) -> dict[int, int]:
    """The place of each of the twelve months among the headings, from left to right. Empty unless all are there."""
    names = [plain(heading) for heading in headings] if len(headings) >= 12 else []
    by_name = [next((_MONTHS[word] for word in re.findall("[a-z]+", name) if word in _MONTHS), 0) for name in names]
    by_number = [int(match[1]) if (match := _NUMBERED.fullmatch(name)) else 0 for name in names]
    for months in (by_name, by_number):
        places = [place for place, month in enumerate(months) if month][:12]
        if len({months[place] for place in places}) == 12:
            return {months[place]: place for place in places}
    names = [re.sub(r"\W", "", name) for name in names]
    for start in range(len(names) - 11):
        if (first := _RUNS.get(tuple(names[start : start + 12]))) is not None:
            return {(first + step) % 12 + 1: start + step for step in range(12)}
    return {}


def is_date(cell: str) -> bool:
    if len(cell) > LONGEST_CELL or not re.search(r"\d", cell):
        return False
    return bool(_PACKED.fullmatch(cell)) or (not is_number(cell) and looks_like_date(cell.lower()))


def is_time(cell: str) -> bool:
    return bool(_DECIMAL_YEAR.fullmatch(cell)) or is_date(cell)


def _of_dates(rows: list[Line], cells: list[str]) -> np.ndarray:
    texts = [re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", re.sub("[年月日]", " ", plain(cell)).strip()) for cell in cells]
    texts = [re.sub("[a-z]{3,}", lambda m: _SHORT[_MONTHS[m[0]] - 1] if m[0] in _MONTHS else m[0], t) for t in texts]
    # Of day first and month first, only one gives each row a month of its own.
    readings = []
    for order in (r"\3-\1-\2", r"\3-\2-\1") if any(map(_YEAR_LAST.match, texts)) else ():
        with suppress(ValueError):
            readings.append(from_stamps(parse_dates([_YEAR_LAST.sub(order, text) for text in texts])).month_count)
    counts = [len(np.unique(months)) for months in readings]
    if len(set(counts)) == len(counts) > 0:
        return readings[int(np.argmax(counts))]
    try:
        return from_stamps(parse_dates(texts)).month_count
    except ValueError as error:
        quoted = re.search("'(.*)'", str(error))
        row = rows[texts.index(quoted[1]) if quoted and quoted[1] in texts else 0]
        raise row.error(f"starts dates that cannot be read: {error}. Write them as YYYY-MM-DD.") from error


def months_of_times(rows: list[Line], place: int) -> np.ndarray:
    """Months since January of year 0, from a column of dates, of decimal years or of a spreadsheet's day numbers."""
    cells = [row.cells[place] for row in rows]
    if len(cells) > 12 and all(re.fullmatch(r"\d{1,5}", cell) for cell in cells):
        # Counted from any other origin, the days would not all start their months, or all end them.
        days = np.datetime64("1899-12-30") + np.array(cells, dtype=int)
        if any(((days + shift).astype("M8[M]") == days + shift).all() for shift in (0, 1)):
            return days.astype("M8[M]").astype(int) + 12 * 1970
    if not _DECIMAL_YEAR.fullmatch(cells[0]):
        return _of_dates(rows, cells)
    months = 12 * np.array([to_number(cell) if _DECIMAL_YEAR.fullmatch(cell) else np.nan for cell in cells])
    # They stand at the start or the middle of the month, all alike. 1950.01 to 1950.12 do not.
    astray = ~(np.abs((months - months[0] + 0.5) % 1 - 0.5) < 0.2)
    if astray.any():
        raise rows[int(astray.argmax())].error("is not a whole number of months from the first row. Pass monthly data.")
    warn_if_months_count_from_one(months / 12, f"The decimal year of the table from line {rows[0].number}")
    return np.floor(months - (months - months[0] + 0.5) % 1 + 0.7).astype(int)
