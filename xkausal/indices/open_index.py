"""A monthly climate index from its text table, which has a row for each year or for each month."""

import os
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import listed, warn
from xkausal.indices import tables
from xkausal.indices.tables import Line, Table, is_value, month_of, place_of, plain, to_number
from xkausal.prepare.time.dates import SEASONS, from_stamps, make_stamps, parse_dates, warn_if_months_count_from_one
from xkausal.prepare.values import CODES, Decoder, MissingValues

_SMOOTHED = {"time_smoothing": "centred 3-month mean"}
_WHOLE_YEAR = re.compile(r"[012]\d{3}([.,]0*)?")
_PROSE = {"the", "of", "and", "for", "from", "since", "with", "monthly", "in"}
_UNITS = re.compile(r"(?:^|[#(\s])units? ?[:=]++ ?([^)]{1,100})", re.IGNORECASE)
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
        return _read(tables.read_table(path, table), path, column, missing_values)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name} as a monthly index: {error}") from None


def _read(table: Table, path: Path, column: int | str | None, missing_values: MissingValues) -> xr.DataArray:
    """Either layout gives a Series on the months since January of year 0. The notes then give its fills and units."""
    times = table.column(table.time_column)
    n_years = sum(bool(_WHOLE_YEAR.fullmatch(time)) or _is_two_years(time) for time in times)
    if table.width < 13 or 2 * n_years <= len(times) or 4 * len(set(times)) <= len(times):
        series = _by_month(table, column)
    elif column is None:
        series = _by_year(table)
    else:
        raise ValueError("it has a row for each year, so column= has nothing to choose. Leave it out.")
    months = np.arange(series.index.min(), series.index.max() + 1)
    series, years = series.reindex(months), months // 12
    if (span := table.span) and [to_number(cell) for cell in span.text.split()] != [years[0], years[-1]]:
        warn(
            f"Line {span.number} of {path.name} announces the years {span.text}, and its rows run from "
            f"{years[0]} to {years[-1]}. Check that the file is whole, and correct that line."
        )
    name, attrs = _description(table, series, path.stem)
    stored = xr.DataArray(series.to_numpy(), name=name)
    stored.attrs["missing_value"] = _declared_fills(table, stored.values, years[-1], missing_values)
    values = Decoder.of(stored, missing_values).decode(stored.values[:, None])[:, 0]
    return xr.DataArray(values, {"time": make_stamps(years, months % 12 + 1)}, "time", name, attrs)


def _values(table: Table, places: list[int]) -> np.ndarray:
    cells = [[row.cell(place) for place in places] for row in table.rows]
    table.require((all(map(is_value, row)) for row in cells), "has text where a number belongs. Write NaN for none.")
    return np.array([[to_number(cell) for cell in row] for row in cells])


def _years(table: Table) -> np.ndarray:
    cells = table.column(table.time_column)
    table.require(map(_WHOLE_YEAR.fullmatch, cells), "has no year where the other rows have one. Correct or remove it.")
    return np.array([to_number(cell) for cell in cells], dtype=int)


def _is_two_years(cell: str) -> bool:
    """As in 1980/81."""
    span = re.fullmatch(r"([12]\d{3})[-/](\d\d|\d{4})", cell)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])


def _in_order(table: Table, times: np.ndarray) -> np.ndarray:
    """The oldest row may come first, or the newest."""
    jumps = np.diff(times) * (1 if times[-1] >= times[0] else -1)
    for (before, row), jump in zip(pairwise(table.rows), jumps, strict=True):
        if jump == 0:
            raise ValueError(f"{row} is of the same month as line {before.number}. Keep one value for each month.")
        if jump < 0:
            raise ValueError(f"{row} is out of order. Redate a year that does not start in January, and sort the rows.")
    return times


def _from_water_years(table: Table, years: np.ndarray, months: np.ndarray) -> np.ndarray:
    warn(
        f"The water year in {table.rows[0]} is taken to end in September {years.flat[0]}, as in the United States. "
        "Elsewhere it may start in that year. To settle it, give a row of twelve months two years, as in 1980/81, and "
        "a row of one month its calendar year, under the heading 'Year'."
    )
    return years - (months >= 10)


def _by_year(table: Table) -> pd.Series:
    at, width = table.time_column, table.width
    header, columns, is_settled = _month_header(table)
    months, end, cells = np.array(list(columns)), max(columns.values()) + 1, table.column(at)
    turns = months[0] > 1 and (np.diff(months) % 12 == 1).all()
    is_water = header and any(re.match(rf"({tables.WATER_YEAR})\b", plain(x)) for x in (header.text, header.cell(at)))
    if turns and _is_two_years(cells[0]):
        table.require(map(_is_two_years, cells), "does not start with two years in a row, such as 1980/81. Correct it.")
        years = np.array([[int(cell[:4])] for cell in cells]) + (months < months[0])
    elif turns and not (is_water and months[0] == 10):
        raise ValueError(
            f"{header} does not run from January to December, so the year of each month is unclear. Write each row's "
            "year as 1980/81, or reorder the columns if they all lie in one calendar year."
        )
    else:
        years = _from_water_years(table, _years(table)[:, None], months) if is_water else _years(table)[:, None]
    if header is None and len(table.rows) == 1 and "" in table.rows[0].cells:
        raise ValueError(
            f"{table.rows[0]} has empty cells, and nothing shows their months. Add headings, or write NaN."
        )
    latest = table.rows[_in_order(table, years[:, 0]).argmax()]
    for row in table.rows:
        # Only the latest year may stop early, and only where no mean or empty cell can have moved into its months.
        may_stop = row is latest and (row.is_placed or (width <= end and not re.search(r"\t *\t", row.raw.strip())))
        if len(row.cells) > width or (row.n_cells < max(width, end) and not may_stop):
            raise ValueError(f"{row} has {len(row.cells) - at - 1} values. Write NaN or one value in each column.")
    values = _values(table, list(columns.values()))
    if width > at + 13 and not is_settled and not (width == at + 14 and _is_summary(table.column(at + 13), values)):
        raise ValueError(f"{table.rows[0]} has {width - at - 1} values for 12 months. Head them 'Year Jan Feb ...'.")
    series = pd.Series(values.ravel(), (12 * years + months - 1).ravel())
    series.attrs = _SMOOTHED if header and set(SEASONS) <= set(map(plain, header.cells)) else {}
    return series


def _month_header(table: Table) -> tuple[Line | None, dict[int, int], bool]:
    """The nearest line that names the months, the column of each, and whether the line settles the first of them."""
    at, width = table.time_column, table.width
    for line in reversed(table.above):
        for names in line.headings():
            if months := tables.month_columns(names):
                first = min(months.values())
                follows_year = at < 12 and (first == 0 or place_of(tables.YEAR, names[:first]) == first - 1)
                start = first if len(names) == width and not follows_year else at + 1
                columns = {month: place - first + start for month, place in months.items()}
                return line, columns, follows_year or len(names) == width
    for line in [line for line in table.above if re.search(r"\w", line.text)][-3:]:
        # A title may have a word for each column by chance. Headings are set in columns, or are all written alike.
        ways = [way for way in line.headings() if len(way) >= 12 and len(set(way[1:13])) > 1]
        are_alike = len({(word[:1].isupper(), word[:1].islower()) for word in line.cells[-12:]}) == 1
        may_head = any((are_alike and len(way) <= width) or place_of(tables.TIME, way) == 0 for way in ways)
        if ways and (len(line.headings()[0]) >= 12 or (may_head and not _PROSE & set(map(plain, line.cells)))):
            raise ValueError(f"{line} has headings that are not the twelve months. Write 'Year Jan Feb ...' there.")
    return None, {month: at + month for month in range(1, 13)}, False


def _is_summary(cells: list[str], months: np.ndarray) -> bool:
    """Whether a column is the mean or the sum of the months. Only that is left out without a heading."""
    whole = pd.DataFrame(months).assign(last=list(map(to_number, cells))).dropna().clip(-1e99, 1e99)
    last, stacked = whole.pop("last"), pd.Series(whole.to_numpy().ravel())
    allowance = 0.05 * (stacked - stacked.median()).abs().median()
    return any(((whole.sum(axis=1) / count - last).abs() <= allowance * 12 / count).mean() > 0.8 for count in (1, 12))


def _by_month(table: Table, column: int | str | None) -> pd.Series:
    rows, at, width = table.rows, table.time_column, table.width
    start = max(_time_columns(table, [])) + 1
    header, headings = _value_header(table, start)
    times = _time_columns(table, headings)
    unheaded = [place for place in range(at) if not headings[place] and place not in times]
    labels = times + [place for place in unheaded if _numbers_rows(table, place)]
    if set(unheaded) - set(labels) and not isinstance(column, str):
        raise ValueError(f"{rows[0]} has a column with no heading before its time. Remove it, or pass column='name'.")
    filled = {place for row in rows for place, cell in enumerate(row.cells[:width]) if cell and is_value(cell)}
    if not (filled := filled - set(labels)):
        raise ValueError(f"{rows[0]} has no value beside its time. Pass a table of a monthly index.")
    first, last = min(filled), max(filled)
    for row in rows:
        if (row.cell(width) and is_value(row.cell(width))) or first < len(row.cells) <= row.n_cells <= last:
            raise ValueError(f"{row} has {len(row.cells)} cells, and most have {width}. Write NaN for a missing value.")
    months = _months_beside_years(table, times[1], headings) if times[1:] else _in_order(table, _months_of_times(table))
    if 1 not in np.abs(np.diff(months)):
        raise ValueError(f"{rows[:2][-1]} is not a month from another row, so the table is not monthly. Use pandas.")

    # column= does not count a time of day, nor remarks and the like under a header that names the time.
    is_timed = place_of(f"{tables.TIME}|mm", headings) is not None
    others = {place for place, name in enumerate(headings) if not is_timed or re.fullmatch(tables.DATE, plain(name))}
    others -= {*labels, *(place for place, cell in enumerate(rows[0].cells) if re.match(r"\d\d?:\d\d", cell))}
    place = _value_column(table, {place: headings[place] for place in sorted(filled | others)}, filled, column)
    if place < at and _numbers_rows(table, place) and not isinstance(column, str):
        raise ValueError(f"{rows[0]} starts with the row's number, which is no value. Remove that column.")
    series = pd.Series(_values(table, [place])[:, 0], months)
    if not headings[place] and len(filled) > 1 and _is_part_of_the_date(series):
        raise ValueError(
            f"column={column!r} holds the year, month or day of each row. Choose another, or add headings."
        )
    if labels == [at, *range(at)]:
        series = series[[len(row.cells) > at + 1 for row in rows]]  # A date alone is no row, numbered or not.
    series.attrs = {"units": _split_units(headings[place])[1], "column": headings[place] * (len(filled) > 1)}
    if header and header is not table.above[-1]:
        units = table.above[-1].headings()[-1]
        if width - place <= len(units) in (width, width - start) and re.fullmatch(tables.UNIT, units[place - width]):
            series.attrs["units"] = units[place - width].strip("()[]")
    if times[1:] and plain(rows[0].cell(times[1])) in SEASONS:
        series.attrs |= _SMOOTHED
    return series


def _is_part_of_the_date(series: pd.Series) -> bool:
    years, months = np.divmod(series.index, 12)
    is_day = series.isin(range(1, 32)).all() and (series.nunique() == 1 or series.min() >= 28)
    return bool(is_day or (series == years).all() or (series == months + 1).all())


def _numbers_rows(table: Table, place: int) -> bool:
    """Whether a column only counts the rows, as pandas and R do, or is empty, as a spreadsheet's first may be."""
    cells = table.column(place)
    return not any(cells) or cells in ([str(first + step) for step in range(len(cells))] for first in (0, 1))


def _value_header(table: Table, start: int) -> tuple[Line | None, list[str]]:
    """A line near the rows with a heading for each column, or for each from `start` on, where the values begin.

    One that names the time wins over a nearer one, which is then a row of units or a title.
    """
    found, width, first = [], table.width, table.rows[0]
    for line in table.above[:-5:-1]:
        for way in line.headings():
            if place_of(tables.TIME, way) is None:
                if len(way) in (width, width - start) and any(map(str.isalpha, "".join(way))):
                    found.append((line, [""] * (width - len(way)) + way))
                continue
            if line.is_placed and len(way) > max(first.n_cells, width) > start + 1:
                raise ValueError(f"{line} has more headings than line {first.number} has cells. Give each column one.")
            if len(way) == width - 1 and line.is_placed == first.is_placed and _numbers_rows(table, 0):
                way = ["", *way]
            way = (way + [""] * width)[:width] if line.is_placed and line.n_cells >= width else way
            # If it names the year or the date, that heading must stand over their column.
            dated = [place for place, name in enumerate(way) if place_of(f"{tables.YEAR}|{tables.DATE}", [name]) == 0]
            if len(way) == width and (table.time_column in dated or not dated):
                return line, way
    return next((item for item in found if len(set(item[1][start:])) > 1 or width == start + 1), (None, [""] * width))


def _time_columns(table: Table, headings: list[str]) -> list[int]:
    """The year and the month, or the date, and then any day."""
    at, n_rows = table.time_column, len(table.rows)
    if sum(bool(_WHOLE_YEAR.fullmatch(cell)) for cell in table.column(at)[:12]) > (n_rows > 1):
        for place in (place_of(tables.MONTH, headings), at + 1, at - 1 if at else None):
            if place is not None and 2 * sum(month_of(cell) is not None for cell in table.column(place)) > n_rows:
                day = place_of(tables.DAY, headings)
                return [at, place] if day is None else [at, place, day]
    return [at]


def _months_beside_years(table: Table, place: int, headings: list[str]) -> np.ndarray:
    cells = table.column(place)
    table.require(map(month_of, cells), "has no month from 1 to 12. Correct it, or remove the line.")
    years, months = _years(table), np.array([month_of(cell) for cell in cells])
    is_named = place_of(tables.MONTH, headings) == place or cells[0][0].isalpha()
    if not is_named and np.ptp(12 * years + months) > 12 and months.min() == 1 and months.max() < 12:
        raise ValueError(f"its months run only from 1 to {months.max()}. If that column holds months, head it 'month'.")
    above = [headings[table.time_column], *(line.text for line in table.above[-4:])]
    if not any(re.match(rf"({tables.WATER_YEAR})($| ({tables.MONTH})\b)", plain(text)) for text in above):
        return _in_order(table, 12 * years + months - 1)
    # Water years may be sorted by their labels, and not by time.
    _in_order(table, 12 * years + (months if (np.diff(12 * years + months) > 0).all() else (months + 2) % 12))
    return 12 * _from_water_years(table, years, months) + months - 1


def _months_of_times(table: Table) -> np.ndarray:
    """From a column of decimal years or of dates."""
    cells, decimal_year = table.column(table.time_column), re.compile(r"\d{4}([.,]\d*)?")
    if decimal_year.fullmatch(cells[0]):
        exact = 12 * np.array([to_number(cell) if decimal_year.fullmatch(cell) else np.nan for cell in cells])
        # They stand at the start or the middle of the month, all alike. 1950.01 to 1950.12 do not.
        drift = (exact - exact[0] + 0.5) % 1 - 0.5
        table.require(np.abs(drift) < 0.2, "is not a whole number of months from the first row. Pass monthly data.")
        warn_if_months_count_from_one(exact / 12, f"The decimal year of the table from line {table.rows[0].number}")
        return np.floor(exact - drift + 0.2).astype(int)
    # Of day first and month first, only one gives each row a month of its own.
    dates, readings = [re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", plain(cell)) for cell in cells], set()
    for order in (r"\3-\1-\2", r"\3-\2-\1"):
        with suppress(ValueError):
            stamps = parse_dates([re.sub(r"^(\d\d?)\W(\d\d?)\W(\d{4})", order, date) for date in dates])
            if len(set(months := from_stamps(stamps).month_count)) == len(dates):
                readings.add(tuple(months))
    try:
        return np.array(readings.pop()) if len(readings) == 1 else from_stamps(parse_dates(dates)).month_count
    except ValueError as error:
        raise ValueError(f"{table.rows[0]} starts dates that cannot be read: {error}. Use YYYY-MM-DD.") from None


def _split_units(heading: str) -> tuple[str, str]:
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]$", heading)
    return (heading[: match.start()].strip(), match[1]) if match else (heading, "")


def _value_column(table: Table, names: dict[int, str], filled: set[int], column: int | str | None) -> int:
    """The one asked for. Or else the only one that is no label, or an anomaly beside what it was computed from."""
    shown = f"{len(names)} values, " + (str([*names.values()][:30]) if any(names.values()) else "with no heading each")
    if column is None:
        chosen = [place for place in filled if not re.fullmatch(tables.LABEL, plain(names[place]))] or list(filled)
        results = [place for place in chosen if not re.fullmatch(tables.BESIDE_ANOMALY, plain(names[place]))]
        chosen = results if [plain(names[place]) for place in results] == [tables.ANOMALY] else chosen
        if len(chosen) > 1:
            raise ValueError(f"{table.rows[0]} has {shown}. Choose one with column=, by heading or counting from 0.")
    elif isinstance(column, str):
        # A heading may be asked for with or without its units.
        wanted = plain(" ".join(column.split()))
        chosen = [place for place, name in names.items() if plain(name) == wanted]
        chosen = chosen or [place for place, name in names.items() if plain(_split_units(name)[0]) == wanted]
    else:
        chosen = [place for count, place in enumerate(names) if count == column]
    if len(chosen) != 1:
        raise ValueError(f"column={column!r} names no single one of its {shown}. Count from 0.")
    return chosen[0]


def _description(table: Table, series: pd.Series, name: str) -> tuple[str, dict[str, str]]:
    """The index's name and attributes. What the headings say wins over the notes."""
    attrs: dict[str, str] = {}
    for line in table.captions:
        if match := re.fullmatch(tables.DESCRIPTION, line.text):
            attrs |= match.groupdict()
            name = attrs.pop("name")
        elif match := _UNITS.search(line.text):
            attrs["units"] = match[1].strip()
    titles = [name, series.attrs.get("column", ""), *(line.text for line in table.captions)]
    if any(re.match(tables.SMOOTHED, title.lower()) for title in titles):
        attrs |= _SMOOTHED
    return name, {key: text for source in (attrs, series.attrs) for key, text in source.items() if text}


def _declared_fills(table: Table, values: np.ndarray, last_year: int, missing_values: MissingValues) -> list[float]:
    noted = {
        to_number(match[1]): line for line in table.notes for pattern in _FILLS for match in pattern.finditer(line.text)
    }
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
