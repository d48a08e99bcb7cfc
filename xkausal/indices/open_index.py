"""A monthly climate index from its text table, which has a row for each year or for each month.

Either layout gives a pandas Series on the months since January of year 0. The notes then give its fills and units.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import listed, warn
from xkausal.indices import vocabulary as vocab
from xkausal.indices.tables import Line, Table, find_headings, read_table, readings
from xkausal.indices.vocabulary import is_value, means, month_of, place_of, plain, to_number
from xkausal.prepare.time.dates import SEASONS, from_stamps, make_stamps, parse_dates, warn_if_months_count_from_one
from xkausal.prepare.values import CODES, Decoder, MissingValues

_SMOOTHED = {"time_smoothing": "centred 3-month mean"}
_WHOLE_YEAR = re.compile(r"[012]?\d{3}([.,]0*)?")
_WATER_YEAR = re.compile(rf"\b({vocab.WATER_YEAR})\b")
_YEAR_LAST = re.compile(r"^(\d\d?)\W+(\d\d?)\W+(\d{4})")
_PROSE = {"the", "of", "and", "for", "from", "since", "with", "monthly"}
_CODE = r"(?>([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?))"
_ABSENT = r"(?:missing|fill|undef(?:ined)?|no[ _]?data)"
_LINK = r"(?:values?|data|codes?|flags?|is|are|as|of|by|with|set|to|(?:mark|cod|flagg|denot|indicat|represent)e[ds])"
# "Missing values are -99", and "-99 = missing". In "missing 3 months" the number is a count.
_FILLS = (
    re.compile(
        rf"{_ABSENT}(?:[ _]?{_LINK}){{0,6}}[ :=(\"']*+(?=-|99|[^ ]{{1,20}}(?! ?[a-z%])(?: |$)){_CODE}(?![\w%-])", re.I
    ),
    re.compile(rf"(?<![\w.,-])(?=-|99){_CODE} ?(?:=|means|indicates|denotes|marks) ?(?:an? )?{_ABSENT}", re.I),
)
_MOST_FILLS = 100
_UNITS = re.compile(r"(?:^|[#(\s])units? ?[:=]++ ?([^)]{1,100})", re.IGNORECASE)


def open_index(
    path: str | os.PathLike,
    *,
    column: int | str | None = None,
    table: int | None = None,
    missing_values: MissingValues = None,
) -> xr.DataArray:
    """Read a monthly climate index from the text table in which it is published.

    A row holds a year and its twelve months, or one month: a year and a month, a date, or a decimal year, and then
    the value. Headings are obeyed, and twelve columns with none are January to December. The encoding, the delimiter
    and the decimal mark are detected.

    Parameters
    ----------
    path : path
        A file on disk.
    column : int or str, optional
        Where a month's row holds several values: the heading of one, or its place among them, from 0. Of CPC's
        ``TOTAL`` and ``ANOM``, the default is ``ANOM``.
    table : int, optional
        Where the file holds several tables, one below another: the place of one, from 0.
    missing_values : float or list of float, optional
        Values that mark missing data, beside those that the file declares. They replace any guess, and ``[]`` turns
        guessing off.

    Returns
    -------
    DataArray
        On ``time``, stamped on the first of each month. The file's fill value and any month that it lacks are NaN.
        The attribute ``units`` is set if the file states them, and ``column`` if there were several.
    """
    path = Path(path).expanduser()
    try:
        return _read(read_table(path, table), path, column, missing_values)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name} as a monthly index: {error}") from None


def _read(table: Table, path: Path, column: int | str | None, missing_values: MissingValues) -> xr.DataArray:
    if not _has_a_row_for_each_year(table):
        series = _by_month(table, column)
    elif column is None:
        series = _by_year(table)
    else:
        raise ValueError("it has a row for each year, so column= has nothing to choose. Leave it out.")
    _require_monthly(series.index.to_numpy(), table.rows)
    months = np.arange(series.index.min(), series.index.max() + 1)
    series, years = series.reindex(months), months // 12
    if (span := table.span) and [to_number(cell) for cell in span.cells] != [years[0], years[-1]]:
        warn(
            f"Line {span.number} of {path.name} announces the years {span.text}, and its rows run from "
            f"{years[0]} to {years[-1]}. Check that the file is whole, and correct that line."
        )
    name, attrs = _description(table, series, path.stem)
    stored = xr.DataArray(series.to_numpy(), name=name)
    stored.attrs["missing_value"] = _declared_fills(table, stored.values, years[-1], missing_values)
    values = Decoder.of(stored, missing_values).decode(stored.values[:, None])[:, 0]
    return xr.DataArray(values, {"time": make_stamps(years, months % 12 + 1)}, "time", name, attrs)


def _require_monthly(months: np.ndarray, rows: list[Line]) -> None:
    order = np.argsort(months, kind="stable")
    jumps, sources = np.diff(months[order]), order // (len(months) // len(rows))
    if len(repeats := np.flatnonzero(jumps == 0)):
        first, again = rows[sources[repeats[0]]], rows[sources[repeats[0] + 1]]
        raise again.error(f"is of the same month as line {first.number}. Keep one value for each month.")
    if len(jumps) and jumps.min() > 1:
        raise rows[sources[1]].error(
            f"comes {jumps[0]} months after the row before, so the table is not monthly. Read it with pandas."
        )


def _whole_years(table: Table) -> np.ndarray:
    cells = table.column(table.time_column)
    for row, cell in zip(table.rows, cells, strict=True):
        if not _WHOLE_YEAR.fullmatch(cell):
            raise row.error(f"has {cell[:30]!r} where the other rows have a year. Correct it, or remove the line.")
    return np.array([to_number(cell) for cell in cells], dtype=int)


def _warn_of_water_years(table: Table, way_out: str) -> None:
    year = _whole_years(table)[0]
    warn(
        f"The water year {year} in line {table.rows[0].number} is taken to end in September {year}, as in the "
        f"United States. Elsewhere it may start in that year. To settle it, {way_out}."
    )


# A row for each year


def _is_two_years(cell: str) -> bool:
    """As in 1980/81."""
    span = re.fullmatch(r"([12]\d{3})[-/](\d\d|\d{4})", cell)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])


def _has_a_row_for_each_year(table: Table) -> bool:
    times = table.column(table.time_column)
    n_years = sum(bool(_WHOLE_YEAR.fullmatch(time)) or _is_two_years(time) for time in times)
    return table.width >= 13 and 2 * n_years > len(times) and 4 * len(set(times)) > len(times)


def _by_year(table: Table) -> pd.Series:
    start, width = table.time_column + 1, table.width
    header, columns, is_settled = _month_header(table)
    years, end = _years_of_columns(table, header, list(columns)), max(columns.values()) + 1
    for row, is_latest in zip(table.rows, years.max(1) == years.max(), strict=True):
        # Only the latest year can be seen to stop early, unless delimiters hold the cells in their places.
        if len(row.cells) > width or (row.n_cells < end and not is_latest):
            raise row.error(
                f"has {len(row.cells) - start} values for 12 months. Give each month one, with NaN where it is missing."
            )
    values = np.array([[table.value(row, place) for place in columns.values()] for row in table.rows])
    if width > start + 12 and not is_settled and not _ends_with_a_summary(table):
        raise table.rows[0].error(
            f"has {width - start} values for 12 months. Remove the others, or put 'Year Jan Feb ...' above them."
        )
    if header is None and (other := _other_header(table)):
        warn(
            f"The headings in {other} are not the twelve months, and the columns are taken as January to December. "
            "If they are, put the header 'Year Jan Feb ...' in its place. If not, read the table with pandas."
        )
    loose = [row for row in table.rows if not row.is_delimited and row.number not in table.aligned]
    if width > end and (short := [row for row in loose if row.n_cells < width]):
        warn(
            f"There are fewer cells in {short[0]} than in other rows. They are taken as the first months, though one "
            "may be the year's mean or the like. Write NaN for each value that is missing."
        )
    series = pd.Series(values.ravel(), (12 * years + np.array(list(columns)) - 1).ravel())
    if header and set(SEASONS) <= set(map(plain, header.cells)):
        series.attrs |= _SMOOTHED
    return series


def _month_header(table: Table) -> tuple[Line | None, dict[int, int], bool]:
    """The nearest line that names the months, the column of each, and whether the line settles the first of them."""
    at, width = table.time_column, table.width
    for line in reversed(table.above):
        for names in readings(line, {}) if len(line.cells) >= 12 else ():
            if months := vocab.month_columns(names):
                first = min(months.values())
                year = place_of(vocab.YEAR, names[:first])
                follow = first == (0 if year is None else year + 1) and at < 12
                start = first if len(names) == width and not follow else at + 1
                # With a heading too few, the one before January may be the year's, or that of the year's mean.
                is_short = len(names) == width - 1 and first > 0 and place_of(vocab.TIME, names[:first]) is None
                if is_short and place_of(vocab.SUMMARY, names[:first]) is not None:
                    start, follow = first + 1, True
                columns = {month: place - first + start for month, place in months.items()}
                return line, columns, follow or len(names) == width or (first == 1 and at == 0 and not is_short)
    return None, {month: at + month for month in range(1, 13)}, False


def _other_header(table: Table) -> Line | None:
    """A line that heads the twelve columns, though not with months."""
    worded = [line for line in table.above if re.search(r"\w", line.text)]
    for nearness, line in enumerate(reversed(worded[-10:])):
        ways = [way for way in readings(line, {}) if len(way) >= 12]
        is_timed = any(means(vocab.TIME, way[0]) for way in ways)
        # A row of units says the same of each column.
        fits = nearness < 3 and any(len(way) <= table.width and len(set(way[1:13])) > 1 for way in ways)
        # A title may have a word for each by chance. Headings are set in columns, or are all written alike.
        in_columns = line.is_delimited or len(re.findall(r"\s\s+|[\t,]", line.raw)) >= 6
        are_alike = len({(word[:1].isupper(), word[:1].islower()) for word in line.words[-12:]}) == 1
        is_prose = not in_columns and _PROSE & set(map(plain, line.words))
        if not is_prose and (is_timed or (fits and (in_columns or are_alike))):
            return line
    return None


def _years_of_columns(table: Table, header: Line | None, order: list[int]) -> np.ndarray:
    """The calendar year of each row's months, which come in this `order`."""
    cells = table.column(table.time_column)
    turns = order[0] > 1 and order == [(order[0] + step - 1) % 12 + 1 for step in range(12)]
    if turns and _is_two_years(cells[0]):
        for row, cell in zip(table.rows, cells, strict=True):
            if not _is_two_years(cell):
                raise row.error("does not start with two years in a row, such as 1980/81. Correct it.")
        return np.array([int(cell[:4]) for cell in cells])[:, None] + (np.array(order) < order[0])
    years = _whole_years(table)[:, None]
    if header is None or not (turns or _WATER_YEAR.match(plain(header.text))):
        return years.repeat(12, 1)
    if (turns and order[0] != 10) or not _WATER_YEAR.search(header.text.lower()):
        raise header.error(
            "does not run from January to December, so the year of each month is unclear. Write each row's year as "
            "1980/81, or reorder the columns if they all lie in one calendar year."
        )
    _warn_of_water_years(table, "write each row's year as 1980/81, with the months in order of time")
    return years - (np.array(order) >= 10)


def _ends_with_a_summary(table: Table) -> bool:
    """Whether one column follows the months, and is their mean or sum. Only that is left out without a heading."""
    places = range(table.time_column + 1, table.time_column + 14)
    values = np.array([[to_number(row.cell(place), table.decimal_mark) for place in places] for row in table.rows])
    whole = values[~np.isnan(values).any(1)].clip(-1e99, 1e99)
    if table.width != places.stop or not len(whole):
        return False
    months, last = whole[:, :12], whole[:, 12]
    allowance = 0.05 * np.median(np.abs(months - np.median(months)))
    return any(np.mean(np.abs(months.sum(1) / count - last) <= allowance * 12 / count) > 0.8 for count in (1, 12))


# A row for each month


def _by_month(table: Table, column: int | str | None) -> pd.Series:
    rows, width = table.rows, table.width
    clocks = [place for place, cell in enumerate(rows[0].cells) if vocab.CLOCK.fullmatch(cell)]
    start = max(_time_columns(table, []) + clocks) + 1
    header, headings = find_headings(table, start, clocks)
    times = _time_columns(table, headings)
    filled = {place for row in rows for place, cell in enumerate(row.cells[:width]) if cell and is_value(cell)}
    filled -= set(times)
    if not filled:
        raise rows[0].error("has no value beside its time. Pass a table of a monthly index.")
    months = _months_of_times(table) if len(times) == 1 else _months_beside_years(table, times[1], headings)

    # Under a header that names the time, remarks and the like are not counted.
    is_timed = place_of(vocab.TIME, headings) is not None
    places = [
        place
        for place, heading in enumerate(headings)
        if place in filled or (place not in times + clocks and (not is_timed or means(vocab.DATE, heading)))
    ]
    if column is None:
        place = _default_column(table, headings, places, filled)
    else:
        place = _chosen_column(table, headings, places, column)
    first, last = min(filled), max(filled)
    for row in rows:
        has_more = len(row.cells) > width and is_value(row.cells[width])
        if has_more or (first < len(row.cells) <= row.n_cells <= last):
            raise row.error(f"has {len(row.cells)} cells, and most rows have {width}. Write NaN for a missing value.")

    series = pd.Series([table.value(row, place) for row in rows], months)
    series.attrs = {"units": vocab.split_units(headings[place])[1], "column": headings[place] * (len(filled) > 1)}
    if header and header is not table.above[-1] and len(units := table.above[-1].words) in (width, width - start):
        unit = units[place - width + len(units)]
        if re.fullmatch(vocab.UNIT, unit, re.IGNORECASE):
            series.attrs["units"] = unit.strip("()[]")
    if len(times) > 1 and plain(rows[0].cells[times[1]]) in SEASONS:
        series.attrs |= _SMOOTHED
    return series


def _time_columns(table: Table, headings: list[str]) -> list[int]:
    """The year and the month, or the date, and then any day."""
    at, n_rows = table.time_column, len(table.rows)
    if sum(bool(_WHOLE_YEAR.fullmatch(cell)) for cell in table.column(at)[:12]) > (n_rows > 1):
        for place in (place_of(vocab.MONTH, headings), at + 1, 0 if at else None):
            if place is not None and 2 * sum(month_of(cell) is not None for cell in table.column(place)) > n_rows:
                day = place_of(vocab.DAY, headings)
                return [at, place] if day is None else [at, place, day]
    return [at]


def _months_beside_years(table: Table, place: int, headings: list[str]) -> np.ndarray:
    first, numbers = table.rows[0], [month_of(cell) for cell in table.column(place)]
    if None in numbers:
        raise table.rows[numbers.index(None)].error("has no month from 1 to 12. Correct it, or remove the line.")
    months = 12 * _whole_years(table) + np.array(numbers) - 1
    is_named = place_of(vocab.MONTH, headings) == place or vocab.named_month(first.cells[place])
    if not is_named and np.ptp(months) > 12 and (last := (months % 12).max() + 1) < 12 and 1 in numbers:
        warn(
            f"The column beside the year in {first} runs only from 1 to {last}, and is taken as the month. If "
            "it is, head it 'month'. If it counts quarters or the like, read the table with pandas."
        )
    # January follows December within one year only if that is no calendar year.
    ordered = months if months[0] < months[-1] else months[::-1]
    jumps = np.diff(ordered)
    turns = 2 * (jumps == -11).sum() > len(set(months // 12))
    way_out = "give each row its calendar year, under the heading 'Year', and sort the rows by time"
    problem = f"is of a year that does not start in January, so its calendar year is unclear. To settle it, {way_out}."
    # Between blanks, "Water Year Month" has more words than columns.
    is_split = any(re.match(rf"water year ({vocab.MONTH})\b", plain(line.text)) for line in table.above[-4:])
    if is_split or _WATER_YEAR.match(plain(headings[table.time_column])):
        if turns and 2 * ((starts := ordered[1:][jumps > 11] % 12) == 9).sum() < len(starts):
            raise first.error(problem)
        _warn_of_water_years(table, way_out)
        return months - 12 * (months % 12 >= 9)
    if turns:
        warn(f"The years are taken as calendar years, but {first} {problem}")
    return months


def _months_of_times(table: Table) -> np.ndarray:
    """From a column of a spreadsheet's day numbers, of dates, or of decimal years."""
    rows, cells = table.rows, table.column(table.time_column)
    if len(cells) > 12 and all(re.fullmatch(r"\d{1,5}", cell) for cell in cells):
        days = pd.to_datetime(np.array(cells, dtype=int), unit="D", origin="1899-12-30")
        # Counted from any other origin, the days would not all start their months, or all end them.
        if days.is_month_start.all() or days.is_month_end.all():
            return np.array(12 * days.year + days.month - 1, dtype=int)
    if not vocab.DECIMAL_YEAR.fullmatch(cells[0]):
        return _months_of_dates(rows, [vocab.english_date(cell) for cell in cells])
    months = 12 * np.array([to_number(cell) if vocab.DECIMAL_YEAR.fullmatch(cell) else np.nan for cell in cells])
    # They stand at the start or the middle of the month, all alike. 1950.01 to 1950.12 do not.
    drift = (months - months[0] + 0.5) % 1 - 0.5
    if (astray := ~(np.abs(drift) < 0.2)).any():
        raise rows[int(astray.argmax())].error("is not a whole number of months from the first row. Pass monthly data.")
    warn_if_months_count_from_one(months / 12, f"The decimal year of the table from line {rows[0].number}")
    return np.floor(months - drift + 0.2).astype(int)


def _months_of_dates(rows: list[Line], dates: list[str]) -> np.ndarray:
    # Of day first and month first, only one gives each row a month of its own.
    by_order = []
    for order in (r"\3-\1-\2", r"\3-\2-\1") if any(map(_YEAR_LAST.match, dates)) else ():
        with suppress(ValueError):
            by_order.append(from_stamps(parse_dates([_YEAR_LAST.sub(order, date) for date in dates])).month_count)
    counts = [len(np.unique(months)) for months in by_order]
    if len(set(counts)) == len(counts) > 0:
        return by_order[int(np.argmax(counts))]
    try:
        return from_stamps(parse_dates(dates)).month_count
    except ValueError as error:
        row = next((row for row, date in zip(rows, dates, strict=True) if repr(date) in str(error)), rows[0])
        raise row.error(f"starts dates that cannot be read: {error}. Write them as YYYY-MM-DD.") from error


def _default_column(table: Table, headings: list[str], places: list[int], filled: set[int]) -> int:
    """The only one that is no label, or an anomaly beside what it was computed from."""
    numbered = [place for place in places if place in filled]
    label = f"(?!mm)(?:{vocab.TIME})|{vocab.STATION}"
    values = [place for place in numbered if not means(label, headings[place])] or numbered
    results = [place for place in values if not means(vocab.BESIDE_ANOMALY, headings[place])]
    if len(results) == 1 and means(vocab.ANOMALY, headings[results[0]]):
        return results[0]
    if len(values) > 1:
        names = f": {[headings[place] for place in places[:30]]}" if any(headings) else ""
        raise table.rows[0].error(
            f"has {len(places)} values{names}. Choose one with column=, by its heading or counting from 0."
        )
    return values[0]


def _chosen_column(table: Table, headings: list[str], places: list[int], column: int | str) -> int:
    if isinstance(column, str):
        # A heading may be asked for with or without its units.
        wanted = plain(" ".join(column.split()))
        bare = [vocab.split_units(heading[: vocab.LONGEST_CELL])[0] for heading in headings]
        chosen = [place for place in places if plain(headings[place]) == wanted]
        chosen = chosen or [place for place in places if plain(bare[place]) == wanted]
        for line in () if chosen else table.above[:-4:-1]:
            if (place := _place_among_words(column, line, table.width)) in places:
                return place
    else:
        chosen = [places[int(column)]] if column in range(len(places)) else []
    if len(chosen) != 1:
        names = [headings[place] for place in places]
        shown = f", {names[:30]}" if any(names) else ", which have no heading each"
        raise ValueError(f"column={column!r} names no single one of its {len(places)} values{shown}. Count from 0.")
    return chosen[0]


def _place_among_words(column: str, line: Line, width: int) -> int | None:
    """The place of a heading in a line of more words than columns, if the words on each side leave it only one."""
    words, wanted = [plain(word) for word in line.words], plain(column).split()
    starts = [place for place in range(len(words)) if words[place : place + len(wanted)] == wanted]
    n_times = next((place for place, word in enumerate(words) if not means(vocab.TIME, word)), 0)
    if len(starts) != 1 or line.is_delimited or not (n_times or len(words) == width):
        return None
    before, after = starts[0], len(words) - starts[0] - len(wanted)
    places = range(max(n_times + (before > n_times), width - 1 - after), min(before, width - 1 - (after > 0)) + 1)
    return places[0] if len(places) == 1 else None


# The notes


def _description(table: Table, series: pd.Series, name: str) -> tuple[str, dict[str, str]]:
    """The index's name and attributes. What the headings say wins over the notes."""
    attrs: dict[str, str] = {}
    for line in table.captions:
        if match := re.fullmatch(vocab.DESCRIPTION, line.text):
            attrs |= match.groupdict()
            name = attrs.pop("name")
        elif match := _UNITS.search(line.text):
            attrs["units"] = match[1].strip()
    titles = [name, series.attrs.get("column", ""), *(line.text for line in table.captions)]
    if any(re.match(vocab.SMOOTHED, title.lower()) for title in titles):
        attrs |= _SMOOTHED
    return name, {key: text for source in (attrs, series.attrs) for key, text in source.items() if text}


def _declared_fills(table: Table, values: np.ndarray, last_year: int, missing_values: MissingValues) -> list[float]:
    noted = {
        to_number(match[1]): line for line in table.notes for pattern in _FILLS for match in pattern.finditer(line.text)
    }
    if len(noted) > _MOST_FILLS:
        raise ValueError(f"its notes name {len(noted)} different values as missing. Remove those that are not.")
    fills = set()
    footer = next((line for line in table.notes if line.number > table.rows[-1].number), None)
    if footer and (len(footer.cells) == 1 or footer.text.startswith("-9")):
        fill = to_number(footer.cells[0])
        is_year = fill - last_year in (0, 1)
        # A table that announces its years ends with its fill. Elsewhere, a number amid the data's may be a page's.
        if not is_year and table.span:
            fills.add(fill)
        elif not is_year and not ((values < fill).any() and (values > fill).any()):
            noted[fill] = footer
    data = values[np.isfinite(values) & ~np.isin(values, [*noted, *fills, *CODES[abs(CODES) > 90]])]
    named = listed("missing_values", missing_values)
    for fill, line in noted.items():
        # "Missing values: 0" may count them, and the data may well start at 0.
        is_count = fill >= 0 and fill.is_integer() and not str(fill).startswith("99")
        is_amid = len(data) and abs(fill - np.clip(fill, data.min(), data.max())) <= is_count * np.ptp(data)
        is_doubtful = is_amid and fill not in fills and fill in values
        if is_doubtful and (missing_values is None or (named and fill not in named)):
            warn(
                f"The note in {line} may mark {fill:g} as missing, but that lies among the data. It is "
                f"{'kept' if is_count else 'taken as missing'}. Pass missing_values=[{fill:g}] if it is missing, and "
                "remove the note if not."
            )
        if not (is_doubtful and is_count):
            fills.add(fill)
    return sorted(filter(np.isfinite, fills))
