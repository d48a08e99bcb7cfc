"""What one cell of an index table says: a number, a missing value, a month, a time or a kind of column."""

import re
import unicodedata

from xkausal.prepare.time.dates import SEASONS, looks_like_date

# The providers' words and marks. To read one more provider's, add to these patterns.
# Headings, as `plain` gives them:
WATER_YEAR = "wy|water[ _]?(?:year|yr)"  # USGS
YEAR = f"years?|yr|yyyy|yy|ano|anno|annee|jahr|jaar|年|{WATER_YEAR}"
MONTH = "month|mon|mo|mes|mois|mese|monat|maand|月|seas|season|mm"
DAY = "day|dd"
DATE = "date|datum|fecha|time"
TIME = f"{YEAR}|{MONTH}|{DAY}|{DATE}"
SUMMARY = r"ann(ual)?\b.*|yearly|mean|ave?g?|average|total|sum"
STATION = "stn|id|(station|site)([ _]?(id|no|number|code))?"  # KNMI, BoM
ANOMALY, BESIDE_ANOMALY = "anom", "total|climadjust|clim"  # CPC
# Cells, in either case:
MISSING = r"|-++\*?|\*+|/+|[.—×]|#?n/?a|-?nan|null|none|missing|m"  # Met Office ---, GISS ****, JMA ///, BoM null
ESTIMATE = r"\*\*?|[#$)\]]"  # After a number: Met Office * and #, JMA ) and ]
UNIT = r"[(\[].*[)\]]|(deg|°) ?[cf]|k|[cm]?m|[hk]?pa|mb|m3?/s|%|days|hours"
# Notes:
DESCRIPTION = r"# ?(?P<name>[^\s:]++) \[(?P<units>[^\]]*+)\] ?(?P<long_name>.*)"  # KNMI
SMOOTHED = r"\W*(r?oni(?![a-z])|(relative )?oceanic ni.o index)"  # NOAA's 3-month means

#: No number, date or heading is longer. A longer cell is never searched, which keeps reading linear.
LONGEST_CELL = 100
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?|[AP]M")
DECIMAL_YEAR = re.compile(r"[012]?\d{3}([.,]\d*)?")
_PACKED_DATE = re.compile(r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)?")
_NUMBER = re.compile(rf"([-+]?(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?) ?(?:{ESTIMATE})?", re.IGNORECASE)
_THOUSANDS = re.compile(r"(?<=\d)[,.'\s](?=\d{3}[.,])")
_DECIMALS_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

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
_ENGLISH = [names[:3] for names in _NAMES]
# Headings that name a month only as one of the twelve. Two months together, as in the MEI, count as the second.
_CYCLES = (
    *map(list, ("jfmamjjasond", "efmamjjasond", "gfmamglasond")),
    ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"],
    *([_ENGLISH[month - 1][:length] + _ENGLISH[month][:length] for month in range(12)] for length in (1, 3)),
    list(SEASONS),
)
_RUNS = {(*cycle[first:], *cycle[:first]): first for cycle in _CYCLES for first in range(12)}
_NUMBERED = re.compile(r"(?:m|mo|mon|month|mes|mois|monat)?[ _]?(0?[1-9]|1[0-2])(?:\.0*|[^\x00-\x7f]{1,2})?")


def plain(cell: str) -> str:
    """In lower case, without accents or the mark of a comment."""
    text = cell[:LONGEST_CELL].lower()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text)))
    return text.lstrip("#% ").rstrip(".,: ")


def means(kind: str, heading: str) -> bool:
    """Whether a heading is of a kind above, such as YEAR."""
    return re.fullmatch(kind, plain(heading)) is not None


def place_of(kind: str, headings: list[str]) -> int | None:
    return next((place for place, heading in enumerate(headings) if means(kind, heading)), None)


def split_units(heading: str) -> tuple[str, str]:
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]$", heading)
    return (heading[: match.start()].strip(), match[1]) if match else (heading, "")


def digits_of(cell: str) -> str:
    """The number in a cell without its marks of thousands or of an estimate, or "" if it holds none."""
    if len(cell) > LONGEST_CELL:
        return ""
    cell = _THOUSANDS.sub("", cell) if len(cell) > 6 else cell
    match = _NUMBER.fullmatch(cell.replace(",", "."))
    return cell[: match.end(1)] if match else ""


def is_number(cell: str) -> bool:
    return bool(digits_of(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or re.fullmatch(MISSING, cell, re.IGNORECASE) is not None


def decimal_mark_of(digits: str) -> str:
    """A point or a comma, "either" for such as 1,234, and "" for a whole number."""
    return "either" if _DECIMALS_OR_THOUSANDS.fullmatch(digits) else re.sub("[^.,]", "", digits)


def to_number(cell: str, decimal_mark: str = "") -> float:
    """NaN for a cell that holds none."""
    digits = digits_of(cell) or "nan"
    if decimal_mark == "." and decimal_mark_of(digits) == "either":
        digits = digits.replace(",", "")
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def is_time(cell: str) -> bool:
    """A year, whole or decimal, or a date."""
    if DECIMAL_YEAR.fullmatch(cell) or _PACKED_DATE.fullmatch(cell):
        return True
    has_digits = len(cell) <= LONGEST_CELL and re.search(r"\d", cell) is not None
    return has_digits and not is_number(cell) and looks_like_date(cell.lower())


def english_date(cell: str) -> str:
    """As `parse_dates` takes it."""
    text = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", re.sub("[年月日]", " ", plain(cell)).strip())
    return re.sub("[a-z]{3,}", lambda word: _ENGLISH[_MONTHS[word[0]] - 1] if word[0] in _MONTHS else word[0], text)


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
