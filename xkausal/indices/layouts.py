"""The values of a table, and the month that each belongs to."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from xkausal._checks import warn
from xkausal.indices import headings as heads
from xkausal.indices.cells import Line, find_decimal_mark, is_value, to_number
from xkausal.indices.months import month_columns, month_of, months_of_times, named_month, plain
from xkausal.indices.rows import CLOCK, Table
from xkausal.prepare.time.dates import SEASONS

_YEAR = re.compile(r"[012]?\d{3}([.,]0*)?")
_TWO_YEARS = re.compile(r"([12]\d{3})[-/](\d\d|\d{4})")
# Columns that go with a value: where it was measured, and what CPC computed an anomaly from.
_LABEL = re.compile(rf"{heads.TIME}|stn|id|(station|site)([ _]?(id|no|number|code))?")
_INGREDIENTS = ("total", "climadjust", "clim")
_SUMMARY = r"ann(ual)?\b.*|yearly|mean|ave?g?|average|total|sum"
_WATER_YEAR = re.compile(rf"\b({heads.WATER_YEAR})\b")
_PROSE = {"the", "of", "and", "for", "from", "since", "with", "monthly"}
_UNIT = re.compile(r"[(\[].*[)\]]|(deg|°) ?[cf]|k|[cm]?m|[hk]?pa|mb|m3?/s|%|days|hours", re.IGNORECASE)


@dataclass(frozen=True)
class Values:
    #: Months since January of year 0.
    months: np.ndarray
    values: np.ndarray
    #: The line that each came from.
    sources: list[Line]
    attrs: dict[str, str]


def _value(row: Line, place: int, mark: str) -> float:
    if not is_value(cell := row.cell(place)):
        raise row.error(f"has {cell[:30]!r} where a number belongs. Correct it, or write NaN.")
    return to_number(cell, mark)


def _whole_year(row: Line, place: int) -> int:
    if not _YEAR.fullmatch(cell := row.cell(place)):
        raise row.error(f"has {cell[:30]!r} where the other rows have a year. Correct it, or remove the line.")
    return int(to_number(cell))


def _edges(rows: list[Line], width: int) -> dict[int, int]:
    """Where the columns have fixed widths: the column that ends at each place in a line."""
    full = [tuple(row.ends()) for row in rows if len(row.cells) == width and row.indent is None]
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


def _month_header(table: Table, above: list[Line], width: int) -> tuple[Line, dict[int, int], bool] | None:
    """The nearest line that names the months, the column of each, and whether the line settles the first of them."""
    for line in reversed(above):
        for names in heads.splits(line, {}) if len(line.cells) >= 12 else ():
            if months := month_columns(names):
                first = min(months.values())
                year = heads.place_of(heads.YEAR, names[:first])
                follow = first == (0 if year is None else year + 1) and table.at < 12
                start = first if len(names) == width and not follow else table.at + 1
                # With a heading too few, the one before January may be the year's, or that of the year's mean.
                is_short = len(names) == width - 1 and first > 0 and heads.place_of(heads.TIME, names[:first]) is None
                if is_short and heads.place_of(_SUMMARY, names[:first]) is not None:
                    start, follow = first + 1, True
                columns = {month: place - first + start for month, place in months.items()}
                return line, columns, follow or len(names) == width or (first == 1 and table.at == 0 and not is_short)
    return None


def _years(table: Table, header: Line | None, order: list[int]) -> np.ndarray:
    """The calendar year of each row's months, in the order of the columns."""
    rows, at = table.rows, table.at
    turns = order[0] > 1 and order == [(order[0] + step - 1) % 12 + 1 for step in range(12)]
    is_later = np.array(order) < order[0]
    if turns and _is_two_years(rows[0].cells[at]):
        for row in rows:
            if not _is_two_years(row.cells[at]):
                raise row.error("does not start with two years in a row, such as 1980/81. Correct it.")
        return np.array([int(row.cells[at][:4]) for row in rows])[:, None] + is_later
    years = np.array([_whole_year(row, at) for row in rows])[:, None]
    if header is None or not (turns or _WATER_YEAR.match(plain(header.text))):
        return years.repeat(12, 1)
    if (turns and order[0] != 10) or not _WATER_YEAR.search(header.text.lower()):
        raise header.error(
            "does not run from January to December, so the year of each month is unclear. Write each row's year as "
            "1980/81, or reorder the columns if they all lie in one calendar year."
        )
    _warn_of_water_years(table, "write each row's year as 1980/81, with the months in order of time")
    return years - (np.array(order) >= 10)


def _warn_of_water_years(table: Table, way_out: str) -> None:
    year = _whole_year(table.rows[0], table.at)
    warn(
        f"The water year {year} in line {table.rows[0].number} is taken to end in September {year}, as in the "
        f"United States. Elsewhere it may start in that year. To settle it, {way_out}."
    )


def _in_calendar_years(table: Table, months: np.ndarray, is_water_year: bool) -> np.ndarray:
    """For a row to each month. January follows December within one year only if that is no calendar year."""
    way_out = "give each row its calendar year, under the heading 'Year', and sort the rows by time"
    ordered = months if months[0] < months[-1] else months[::-1]
    jumps = np.diff(ordered)
    turns = 2 * (jumps == -11).sum() > len(set(months // 12))
    problem = f"is of a year that does not start in January, so its calendar year is unclear. To settle it, {way_out}."
    if is_water_year:
        if turns and 2 * ((starts := ordered[1:][jumps > 11] % 12) == 9).sum() < len(starts):
            raise table.rows[0].error(problem)
        _warn_of_water_years(table, way_out)
        return months - 12 * (months % 12 >= 9)
    if turns:
        warn(f"The years are taken as calendar years, but {table.rows[0]} {problem}")
    return months


def _require_months_first(table: Table, width: int, mark: str) -> None:
    """With no heading to say what it is, a further column is left out only if it is the year's mean or sum."""
    places = range(table.at + 1, table.at + 14)
    values = np.array([[to_number(row.cell(place), mark) for place in places] for row in table.rows]).clip(-1e99, 1e99)
    whole = values[np.isfinite(values).all(1)]
    if width == places.stop and len(whole):
        months, last = whole[:, :12], whole[:, 12]
        allowance = 0.05 * np.median(np.abs(months - np.median(months)))
        if any(np.mean(np.abs(months.sum(1) / count - last) <= allowance * 12 / count) > 0.8 for count in (1, 12)):
            return
    raise table.rows[0].error(
        f"has {width - places.start} values for 12 months. Remove the others, or put 'Year Jan Feb ...' above them."
    )


def _warn_of_other_headings(above: list[Line], width: int) -> None:
    worded = [line for line in above if re.search(r"\w", line.text)]
    for nearness, line in enumerate(reversed(worded[-10:])):
        ways = [way for way in heads.splits(line, {}) if len(way) >= 12]
        is_timed = any(heads.place_of(heads.TIME, way[:1]) == 0 for way in ways)
        # A row of units says the same of each column.
        fits = nearness < 3 and any(len(way) <= width and len(set(way[1:13])) > 1 for way in ways)
        # A title may have a word for each by chance. Headings are set in columns, or are all written alike.
        words = heads.words_of(line)
        in_columns = line.indent is not None or len(re.findall(r"\s\s+|[\t,]", line.raw)) >= 6
        are_alike = len({(word[:1].isupper(), word[:1].islower()) for word in words[-12:]}) == 1
        is_prose = not in_columns and _PROSE & set(map(plain, words))
        if not is_prose and (is_timed or (fits and (in_columns or are_alike))):
            warn(
                f"The headings in {line} are not the twelve months, and the columns are taken as January to December. "
                "If they are, put the header 'Year Jan Feb ...' in its place. If not, read the table with pandas."
            )
            return


def _by_year(table: Table, above: list[Line], width: int, mark: str, aligned: set[int]) -> Values:
    start = table.at + 1
    in_order = {month: table.at + month for month in range(1, 13)}
    header, columns, is_settled = _month_header(table, above, width) or (None, in_order, False)
    years, end = _years(table, header, list(columns)), max(columns.values()) + 1
    latest, unsure = years.max(), []
    for row, last_year in zip(table.rows, years.max(1), strict=True):
        # Only the latest year can be seen to stop early, unless delimiters hold the cells in their places.
        if len(row.cells) > width or (row.n_cells < end and last_year != latest):
            raise row.error(
                f"has {len(row.cells) - start} values for 12 months. Give each month one, with NaN where it is missing."
            )
        if row.indent is None and row.n_cells < width > end and row.number not in aligned:
            unsure.append(row)
    values = np.array([[_value(row, place, mark) for place in columns.values()] for row in table.rows])
    if width > start + 12 and not is_settled:
        _require_months_first(table, width, mark)
    if header is None:
        _warn_of_other_headings(above, width)
    if unsure:
        warn(
            f"There are fewer cells in {unsure[0]} than in other rows. They are taken as the first months, though one "
            "may be the year's mean or the like. Write NaN for each value that is missing."
        )
    are_seasons = header is not None and set(SEASONS) <= set(map(plain, header.cells))
    return Values(
        (12 * years + np.array(list(columns)) - 1).ravel(),
        values.ravel(),
        [row for row in table.rows for _ in range(12)],
        {"time_smoothing": "centred 3-month mean"} if are_seasons else {},
    )


def _time_columns(table: Table, headings: list[str]) -> list[int]:
    """The year and the month, or the date, and then any day or time of day."""
    rows, at = table.rows, table.at
    if sum(bool(_YEAR.fullmatch(row.cells[at])) for row in rows[:12]) > (len(rows) > 1):
        named = heads.place_of(heads.MONTH, headings)
        for place in (*([] if named is None else [named]), at + 1, *([0] if at else [])):
            if 2 * sum(month_of(row.cell(place)) is not None for row in rows) > len(rows):
                day = heads.place_of(heads.DAY, headings)
                return [at, place, *([] if day is None else [day])]
    return [at]


def _months(table: Table, times: list[int], headings: list[str]) -> np.ndarray:
    if len(times) == 1:
        return months_of_times(table.rows, table.at)
    for row in table.rows:
        if month_of(row.cell(times[1])) is None:
            raise row.error("has no month from 1 to 12. Correct it, or remove the line.")
    months = np.array(
        [12 * _whole_year(row, table.at) + (month_of(row.cells[times[1]]) or 0) - 1 for row in table.rows]
    )
    is_named = heads.place_of(heads.MONTH, headings) == times[1] or named_month(table.rows[0].cells[times[1]])
    if not is_named and np.ptp(months) > 12 and (last := (months % 12).max() + 1) < 12 and not (months % 12).min():
        warn(
            f"The column beside the year in {table.rows[0]} runs only from 1 to {last}, and is taken as the month. If "
            "it is, head it 'month'. If it counts quarters or the like, read the table with pandas."
        )
    return months


def _only_value(row: Line, headings: list[str], places: list[int], filled: set[int]) -> int:
    names = {place: plain(headings[place]) for place in places if place in filled}
    names = {place: name for place, name in names.items() if name == "mm" or not _LABEL.fullmatch(name)} or names
    if [name for name in names.values() if name not in _INGREDIENTS] == ["anom"]:
        return next(place for place, name in names.items() if name == "anom")
    if len(names) > 1:
        listed = f": {[headings[place] for place in places[:30]]}" if any(headings) else ""
        raise row.error(
            f"has {len(places)} values{listed}. Choose one with column=, by its heading or counting from 0."
        )
    return next(iter(names))


def _asked_for(column: int | str, headings: list[str], places: list[int], above: list[Line]) -> int:
    names = [headings[place] for place in places]
    if not isinstance(column, str):
        chosen = [places[int(column)]] if column in range(len(places)) else []
    else:
        chosen = [places[place] for place in heads.places_named(column, names)]
        for line in () if chosen else above[:-4:-1]:
            if (place := heads.place_among_words(column, line, len(headings))) in places:
                return place
    if len(chosen) != 1:
        listed = f", {names[:30]}" if any(names) else ", which have no heading each"
        raise ValueError(f"column={column!r} names no single one of its {len(places)} values{listed}. Count from 0.")
    return chosen[0]


def _by_month(
    table: Table, above: list[Line], width: int, mark: str, edges: dict[int, int], column: int | str | None
) -> Values:
    rows = table.rows
    clocks = [place for place, cell in enumerate(rows[0].cells) if CLOCK.fullmatch(cell)]
    start = max(_time_columns(table, []) + clocks) + 1
    header, headings = heads.find_headings(above, width, start, edges, clocks) or (None, [""] * width)
    times = _time_columns(table, headings)
    filled = {place for row in rows for place, cell in enumerate(row.cells[:width]) if cell and is_value(cell)}
    filled -= set(times)
    if not filled:
        raise rows[0].error("has no value beside its time. Pass a table of a monthly index.")
    # Under a header that names the time, remarks and the like are not counted.
    is_timed = heads.place_of(heads.TIME, headings) is not None
    places = [
        place
        for place, heading in enumerate(headings)
        if place in filled
        or (place not in times + clocks and (not is_timed or re.fullmatch(heads.DATE, plain(heading))))
    ]
    months = _months(table, times, headings)
    if len(times) > 1:
        # Between blanks, "Water Year Month" has more words than columns.
        is_split = any(re.match(rf"water year ({heads.MONTH})\b", plain(line.text)) for line in above[-4:])
        months = _in_calendar_years(table, months, is_split or bool(_WATER_YEAR.match(plain(headings[table.at]))))
    place = (
        _only_value(rows[0], headings, places, filled)
        if column is None
        else _asked_for(column, headings, places, above)
    )
    first, last = min(filled), max(filled)
    for row in rows:
        has_more = len(row.cells) > width and is_value(row.cells[width])
        if has_more or (first < len(row.cells) <= row.n_cells <= last):
            raise row.error(f"has {len(row.cells)} cells, and most rows have {width}. Write NaN for a missing value.")
    attrs = {"units": heads.split_units(headings[place])[1], "column": headings[place] * (len(filled) > 1)}
    if header is not None and above[-1] is not header:
        units = heads.words_of(above[-1])
        if len(units) in (width, width - start) and _UNIT.fullmatch(units[place - width + len(units)]):
            attrs["units"] = units[place - width + len(units)].strip("()[]")
    if any(plain(rows[0].cells[place]) in SEASONS for place in times[1:2]):
        attrs["time_smoothing"] = "centred 3-month mean"
    return Values(months, np.array([_value(row, place, mark) for row in rows]), rows, attrs)


def read_values(table: Table, above: list[Line], column: int | str | None) -> Values:
    """`above` holds all the lines before the table that are no rows."""
    rows = _without_coverage(table.rows)
    mark = find_decimal_mark(rows, table.at)
    counts = Counter(len(row.cells) for row in rows)
    # Under a delimited header, the last columns may be empty in most rows.
    headed = max((len(line.cells) for line in above[-4:] if line.indent is not None), default=0)
    width = max(max(counts, key=lambda size: (counts[size], size)), min(max(counts), headed))
    edges = _edges(rows, width)
    aligned = {row.number: new for row in rows if len(row.cells) < width and edges and (new := _aligned(row, edges))}
    table = replace(table, rows=[aligned.get(row.number, row) for row in rows])
    times = [row.cells[table.at] for row in rows]
    n_years = sum(bool(_YEAR.fullmatch(time)) or _is_two_years(time) for time in times)
    if width >= 13 and 2 * n_years > len(rows) and 4 * len(set(times)) > len(rows):
        if column is not None:
            raise ValueError("it has a row for each year, so column= has nothing to choose. Leave it out.")
        return _by_year(table, above, width, mark, set(aligned))
    return _by_month(table, above, width, mark, edges, column)


def _is_two_years(cell: str) -> bool:
    span = _TWO_YEARS.fullmatch(cell)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])
