"""Dates written as text or bytes. Whatever could be read in two ways is refused."""

import re

import numpy as np

from xkausal.prepare.time.calendars import DAY, from_stamps, later_by, make_stamps

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
#: Three-month seasons, each at its middle month.
SEASONS = {"djfmamjjasondj"[month : month + 3]: month + 1 for month in range(12)}
_CLOCK = re.compile(
    r"(?:(?:t|[_ ]+)(?P<hour>\d\d?)(?::|_(?=\d\d_\d\d$))(?P<minute>\d\d)(?:[:_](?P<second>\d\d)(?:\.\d*)?)?"
    r"|(?<=\d\d-\d\d)[t_ ](?P<hour_alone>\d\d)|(?<=\d{8})[t_ ](?P<packed>\d\d(?:\d\d){0,2}))"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?$"
)
_DATE_LIKE = re.compile(
    r"(?<!\d)(1[5-9]|2[0-4])\d\d|\d[-/.]\d\d?[-/.]\d|^\d{4}[-/]\d|^\d\d?/\d\d$"
    rf"|(?<![a-z])({'|'.join([*_MONTHS, *(name[:3] for name in _MONTHS), *SEASONS])})(?![a-z])"
)


def as_text(values: np.ndarray) -> list[str] | None:
    """Labels in lower case and without their padding, or None if they are not text."""
    if values.dtype.kind not in "OSUT" or not values.size or not isinstance(values.flat[0], str | bytes):
        return None
    decoded = (item.decode("latin-1") if isinstance(item, bytes) else str(item) for item in values.flat)
    return [text.strip("\0 \t\r\n").lower() for text in decoded]


def as_numbers(texts: list[str]) -> np.ndarray | None:
    return np.array(texts, dtype=float) if all(re.fullmatch(r"-?\d+(\.\d*)?", text) for text in texts) else None


def looks_like_date(text: str) -> bool:
    return _DATE_LIKE.search(text) is not None


def month_number(text: str) -> int | None:
    """Of a month's English name, whole or cut short, or of a season's middle month."""
    text = text.lower().rstrip(".")
    named = (number for number, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text))
    return next(named, SEASONS.get(text))


def _split_clock(text: str) -> tuple[str, int, int]:
    """The date, the second of the day, and the seconds that the time zone is ahead."""
    clock = _CLOCK.search(text)
    if clock is None:
        return text, 0, 0
    packed = clock["packed"] or ""
    hour = int(clock["hour"] or clock["hour_alone"] or packed[:2])
    hour = hour % 12 + 12 * (clock["half"] == "pm") if clock["half"] else hour
    second = hour * 3600 + int(clock["minute"] or packed[2:4] or 0) * 60 + int(clock["second"] or packed[4:] or 0)
    zone = int(clock["zone"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
    return text[: clock.start()], second, -zone if clock["sign"] == "-" else zone


def zone_of(text: str) -> str:
    """Such as "UTC" or "+09". Empty if the text names none."""
    clock = _CLOCK.search(text)
    if clock and clock["sign"]:
        return clock["sign"] + clock["zone"] if _split_clock(text)[2] else "UTC"
    return "UTC" if clock and text.endswith(("z", "utc", "gmt")) else ""


def _split_date(text: str) -> tuple[int, int, int, bool]:
    """The year, the month and the day, and whether the text leaves open which of the last two is which."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return int(match[1]), int(match[2]), int(match[3]), False
    if match := re.fullmatch(r"(?P<year>\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})", text):
        return int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1, False
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d{4})m(?=\d)|(?<=\d)(st|nd|rd|th)\b", " ", text))
    years = [word for word in words if re.fullmatch(r"\d{4}", word)]
    numbers = [int(word) for word in words if re.fullmatch(r"\d\d?", word)]
    months = [month for word in words if (month := month_number(word))]
    if len(years) == 1 and len(words) == 1 + len(numbers) + len(months):
        year = int(years[0])
        if len(months) == 1 and len(numbers) <= 1:
            return year, months[0], numbers[0] if numbers else 15 if set(words) & set(SEASONS) else 1, False
        if not months and len(numbers) in (1, 2) and years[0] in (words[0], words[-1]):
            return year, numbers[0], [*numbers, 1][1], len(numbers) == 2 and words[0] != years[0]
    raise ValueError(f"{text!r} is not a date with a four-digit year and a month")


def parse_dates(texts: list[str], calendar: str = "") -> np.ndarray:
    """Stamps for lower-case labels."""
    days, seconds, zones = zip(*map(_split_clock, texts), strict=True)
    parsed = {day: _split_date(day) for day in dict.fromkeys(days)}
    year, month, day, is_open = np.array([parsed[day] for day in days]).T
    is_open = (is_open == 1) & (month != day)
    day_first, month_first = ((part[is_open] > 12).any() for part in (month, day))
    if is_open.any() and day_first == month_first:
        doubtful = is_open & (np.maximum(month, day) <= 12)
        example = texts[int((doubtful if doubtful.any() else is_open).argmax())]
        raise ValueError(f"the day and the month of {example!r} could be swapped")
    if day_first:
        month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    stamps = make_stamps(year, month, day, seconds, calendar)
    if any(zones) and len(texts) > 1:
        # As for any time zone: days and months are local, and shorter steps go to UTC.
        dates = from_stamps(stamps)
        if np.median(np.abs(np.diff(dates.ordinal * DAY + dates.second))) < 23 * 3600:
            return later_by(stamps, -np.array(zones))
    return stamps
