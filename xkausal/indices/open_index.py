"""A climate index from its text table, with what the lines around the rows say of it."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr

from xkausal._checks import listed, warn
from xkausal.indices.cells import Line, read_lines, to_number
from xkausal.indices.layouts import Values, read_values
from xkausal.indices.rows import find_tables, is_span, require_no_lost_row, without_row_numbers
from xkausal.prepare.codes import CODES
from xkausal.prepare.time.dates import make_stamps
from xkausal.prepare.values import MissingValues, Storage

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
# KNMI's "# name [units] long name".
_DESCRIPTION = re.compile(r"# ?([^\s:]++) \[([^\]]*+)\] ?(.*)")


def _declared_fills(
    others: list[Line], footer: Line | None, found: Values, is_psl: bool, missing_values: MissingValues
) -> list[float]:
    noted = {
        to_number(match[1]): line for line in others for pattern in _FILLS for match in pattern.finditer(line.text)
    }
    if len(noted) > _MOST_FILLS:
        raise ValueError(f"its notes name {len(noted)} different values as missing. Remove those that are not.")
    fills = set()
    # PSL gives it on the line after the last row. Elsewhere, a number amid the data's may be a page's or a count.
    if footer is not None and (len(footer.cells) == 1 or footer.text.startswith("-9")):
        fill = to_number(footer.cells[0])
        is_next_year = fill - found.months.max() // 12 in (0, 1)
        if not is_next_year and is_psl:
            fills.add(fill)
        elif not is_next_year and not ((found.values < fill).any() and (found.values > fill).any()):
            noted[fill] = footer
    data = found.values[np.isfinite(found.values) & ~np.isin(found.values, [*noted, *fills, *CODES[abs(CODES) > 90]])]
    named = listed("missing_values", missing_values)
    for fill, line in noted.items():
        # "Missing values: 0" may count them, and the data may well start at 0.
        is_count = fill >= 0 and fill.is_integer() and not str(fill).startswith("99")
        is_amid = len(data) and abs(fill - np.clip(fill, data.min(), data.max())) <= is_count * np.ptp(data)
        is_doubtful = is_amid and fill not in fills and fill in found.values
        if is_doubtful and (missing_values is None or (named and fill not in named)):
            warn(
                f"The note in {line} may mark {fill:g} as missing, but that lies among the data. It is "
                f"{'kept' if is_count else 'taken as missing'}. Pass missing_values=[{fill:g}] if it is missing, and "
                "remove the note if not."
            )
        if not (is_doubtful and is_count):
            fills.add(fill)
    return sorted(filter(np.isfinite, fills))


def _description(notes: list[Line], found: Values, path: Path) -> tuple[str, dict[str, str]]:
    name = path.stem
    attrs: dict[str, str] = {}
    for line in notes:
        if match := _DESCRIPTION.fullmatch(line.text):
            name, attrs = match[1], attrs | {"units": match[2], "long_name": match[3]}
        elif match := _UNITS.search(line.text):
            attrs["units"] = match[1].strip()
    # NOAA PSL heads its columns with nothing, and names the index in the file's name and below the table.
    titles = [name, found.attrs.get("column", ""), *(line.text for line in notes)]
    if any(re.match(r"\W*(r?oni(?![a-z])|(relative )?oceanic ni.o index)", title.lower()) for title in titles):
        attrs["time_smoothing"] = "centred 3-month mean"
    return name, {key: text for source in (attrs, found.attrs) for key, text in source.items() if text}


def _require_monthly(months: np.ndarray, sources: list[Line]) -> None:
    order = np.argsort(months, kind="stable")
    jumps = np.diff(months[order])
    if (jumps == 0).any():
        first, again = (sources[order[int((jumps == 0).argmax()) + i]] for i in (0, 1))
        raise again.error(f"is of the same month as line {first.number}. Keep one value for each month.")
    if len(jumps) and jumps.min() > 1:
        raise sources[order[1]].error(
            f"comes {jumps[0]} months after the row before, so the table is not monthly. Read it with pandas."
        )


def _read(path: Path, column: int | str | None, table: int | None, missing_values: MissingValues) -> xr.DataArray:
    lines = without_row_numbers(read_lines(path))
    tables, others = find_tables(lines)
    if not tables:
        raise ValueError(
            "no line starts with a year or a date and goes on with numbers. The layouts are a row for each year, "
            "year-month-value, date-value, and decimal year-value."
        )
    if (len(tables) > 1 and table is None) or (table or 0) not in range(len(tables)):
        starts = ", ".join(f"line {each.rows[0].number}" for each in tables[:20]) + ", ..." * (len(tables) > 20)
        raise ValueError(f"it holds tables that start at {starts}. Choose one with table=, counting from 0.")
    chosen = tables[int(table or 0)]
    first, last = chosen.rows[0], chosen.rows[-1]
    require_no_lost_row(lines, others, chosen)
    found = read_values(chosen, [line for line in others if line.number < first.number], column)
    _require_monthly(found.months, found.sources)

    months = np.arange(found.months.min(), found.months.max() + 1)
    span = next((line for line in chosen.above if is_span(line, chosen.rows[:2])), None)
    if span is not None and [to_number(cell) for cell in span.cells] != [months[0] // 12, months[-1] // 12]:
        warn(
            f"Line {span.number} of {path.name} announces the years {span.text}, and its rows run from "
            f"{months[0] // 12} to {months[-1] // 12}. Check that the file is whole, and correct that line."
        )
    # Another table's title may give other units.
    below = [line for line in others if line.number > tables[-1].rows[-1].number]
    name, attrs = _description(chosen.above + below, found, path)
    footer = next((line for line in others if line.number > last.number), None)
    values = np.full(len(months), np.nan)
    values[found.months - months[0]] = found.values
    fills = _declared_fills(others, footer, found, span is not None, missing_values)
    storage = Storage.of(xr.DataArray(values, name=name, attrs={"missing_value": fills}), missing_values)
    time = make_stamps(months // 12, months % 12 + 1)
    return xr.DataArray(storage.decode(values[:, None])[:, 0], {"time": time}, "time", name, attrs)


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
        return _read(path, column, table, missing_values)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name} as a monthly index: {error}") from None
