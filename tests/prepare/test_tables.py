"""Index tables: simulated ones in each layout, and the providers' own."""

import numpy as np
import pandas as pd
import pytest

import xkausal

VALUES = np.random.default_rng(0).normal(0, 3, (6, 12)).round(2)
EXPECTED = np.where(np.arange(72) < 68, VALUES.ravel(), np.nan)
TIME = pd.date_range("1990", periods=72, freq="MS")
UNDECLARED = [-999.9, -99.99]
NAMES = list(TIME[:12].strftime("%b"))


def by_year(fill, layout=" {:.2f}", extra=lambda row: ""):
    rows = np.nan_to_num(EXPECTED, nan=fill).reshape(-1, 12)
    return "".join(f"{1990 + i}{''.join(map(layout.format, row))}{extra(row)}\n" for i, row in enumerate(rows))


def by_month(time, fill="-999.9", between=" "):
    cells = [fill if np.isnan(value) else f"{value:.2f}" for value in EXPECTED]
    return "".join(f"{time(date)}{between}{cell}\n" for date, cell in zip(TIME, cells, strict=True))


PSL = f" 1990 1995\n{by_year(-8.0)} -8.00\n 30mb wind, 1991 2020 base\n units=°C\n"
TABLES = {
    "PSL": PSL,
    "KNMI": "# lon_units :: degrees_east\n# sst [K] simulated index\n" + by_year(-999.9, " {:14.7E}"),
    "CPC with a short last row": f"  {' '.join(NAMES)}\n" + by_year(-8.0).replace(" -8.00", ""),
    "numbers that run together": "SIMULATED\nYEAR " + " ".join(NAMES) + "\n" + by_year(-999.9, "{:7.2f}"),
    "an annual mean": by_year(-99.99, extra=lambda row: f" {row.mean():.2f}"),
    "seasons after the months": f"Year {' '.join(NAMES)} DJF JJA\n"
    + by_year(-8.0, extra=lambda row: " 1 2").replace("-8.00", "***"),
    "a stray quote in the header": f'Year {" ".join(NAMES[:6])}  " {" ".join(NAMES[6:])} Annual\n'
    + by_year(-99.99, extra=lambda row: " 1.0"),
    "newest first": "".join(by_year(-99.99).splitlines(keepends=True)[::-1]),
    "empty cells": by_year(-8.0, ",{:.2f}").replace("-8.00", ""),
    "year and month": by_month(lambda date: f"{date.year} {date.month:2d}"),
    "month names": "Year,Month,Value\n" + by_month(lambda date: date.strftime("%Y,%b"), "NA", ","),
    "columns in another order": pd.DataFrame(
        {"value": EXPECTED, "note": "ok", "month": TIME.month, "year": TIME.year}
    ).to_csv(na_rep="NA"),
    "months in alphabetical order": pd.DataFrame(
        EXPECTED.reshape(-1, 12), pd.Index(range(1990, 1996), name="Year"), NAMES
    )
    .sort_index(axis=1)
    .to_csv(),
    "decimal years": by_month(lambda date: f"{date.year + (date.month - 1) / 12:.2f}"),
    "decimal years at mid-month": by_month(lambda date: f"{date.year + (date.day_of_year + 14) / 365:.3f}"),
    "dates": "Date, X missing value -8 (simulated)\n" + by_month(lambda date: date.strftime("%Y-%m-%d"), "-8.0", ", "),
    "dates with remarks": pd.DataFrame({"Date": TIME, "value": EXPECTED, "note": "ok"}).to_csv(
        index=False, na_rep="NA"
    ),
    "dates in words between tabs": by_month(lambda date: date.strftime("%b %d, %Y"), "NA", "\t"),
    "a title of thirteen words": "Mean values of the index that was simulated to test this one reader\n"
    + by_year(np.nan),
    "YYYYMM": "Units: K\nMissing: -8\nDate,Value\n" + by_month(lambda date: date.strftime("%Y%m"), "-8", ","),
}


@pytest.fixture
def opened(tmp_path):
    def open_text(text, encoding="utf-8", **options):
        (tmp_path / "index.txt").write_bytes(text.encode(encoding))
        return xkausal.open_index(tmp_path / "index.txt", **options)

    return open_text


def as_spreadsheet(text, delimiter, decimal):
    rows = [[cell.replace(".", decimal) for cell in line.split()] for line in text.splitlines()]
    rows = [[f'"{cell}"' if delimiter in cell else cell for cell in row] for row in rows]
    return "".join(delimiter.join(row + [""] * (13 - len(row))) + "\r\n" for row in rows)


@pytest.mark.parametrize("name", TABLES)
def test_each_layout(opened, name):
    found = opened(TABLES[name], missing_values=UNDECLARED)
    np.testing.assert_array_equal(found, EXPECTED)
    np.testing.assert_array_equal(found.time, TIME)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((PSL.replace("\n", "\r\n"), encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *((as_spreadsheet(PSL, *marks), "utf-8") for marks in (",.", ";,", "\t,", ",,", "\t.")),
        (PSL.replace(".", ","), "utf-8"),
        (PSL.replace("-", "\N{MINUS SIGN}").replace("\n", "\n\n"), "utf-8"),
        ("".join(f'"{line}",,\n' for line in PSL.splitlines()), "utf-8"),
    ],
)
def test_a_table_saved_again_is_the_same(opened, text, encoding):
    found = opened(text, encoding)
    np.testing.assert_array_equal(found, EXPECTED)
    assert found.attrs == {"units": "°C"}


def test_whole_numbers_that_run_together_are_refused(opened):
    table = (VALUES * 15).astype(int)
    text = "".join(f"{1990 + i}{''.join(f'{value:4d}' for value in row)}\n" for i, row in enumerate(table))
    assert table.min() < -99
    with pytest.raises(ValueError, match=r"line 2 .*no year"):
        opened(text)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("times", [{"date": TIME}, {"Month": TIME.strftime("%b"), "Year": TIME.year}])
def test_whole_numbers_as_pandas_writes_them(opened, times, delimiter, index):
    values = np.arange(72) % 13
    found = opened(pd.DataFrame({**times, "count": values}).to_csv(sep=delimiter, index=index))
    np.testing.assert_array_equal(found, values)
    np.testing.assert_array_equal(found.time, TIME)


def test_the_rows_numbers_are_never_the_index(opened):
    frame = pd.DataFrame({"date": TIME, "a": 0.5, "b": 1.5})
    with pytest.raises(ValueError, match=r"line 2 .*no heading before its time.*column='name'"):
        opened(frame[5:].to_csv(), column=0)
    assert (opened(frame[5:].to_csv(), column="a") == 0.5).all()
    rows = frame[["date", "a"]].to_csv(header=False)
    assert (opened("Rainfall by year\n" + rows) == 0.5).all()
    with pytest.raises(ValueError, match=r"line 2 .*row's number"):
        opened("X,date,a\n" + rows, column=0)


def changed(text, number, change):
    return "\n".join(change(line) if i == number else line for i, line in enumerate(text.split("\n"), 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed(PSL, 3, lambda line: line.rpartition(" ")[0]), "line 3 .*11 values"),
        (changed(PSL, 3, lambda line: line + " 0.5"), "line 3 .*13 values"),
        (changed(PSL, 4, lambda line: line + "O"), "line 4 .*where a number belongs"),
        (changed(PSL, 4, lambda line: line.replace("1992", "1991")), "line 4 .*same month as line 3"),
        (changed(PSL, 4, lambda line: line.replace("1992", "1929")), "line 4 .*out of order"),
        (changed(PSL, 4, lambda line: "site moved"), "line 4 .*no row"),
        (changed(PSL, 4, lambda line: line.replace("1992", "199Z")), "line 4 .*no row"),
        (changed(PSL, 5, lambda line: line.replace(".", ",")), "line 5 .*points and decimal commas"),
        (by_year(-99.99, extra=lambda row: " 7.0"), "line 1 .*13 values"),
        (f"Year {' '.join(NAMES[9:] + NAMES[:9])}\n{by_year(-99.99)}", "line 1 .*January to December"),
        ("01/02/1990 0.5\n02/03/1990 0.7\n", "line 1 .*could be swapped"),
        (by_month(lambda date: date.strftime("%Y.%m")), "line 3 .*whole number of months"),
        (changed(TABLES["year and month"], 9, lambda line: "1990 13 0.5"), "line 9 .*no month"),
        (changed(TABLES["dates"], 73, lambda line: "1995-12-01, soon"), "line 73 .*no row"),
        ("1990;1;1,234\n1990;2;2,345\n", "line 1 .*decimals or thousands"),
        ("1990 0.5\n1991 0.7\n1992 0.1\n", "line 2 .*not monthly"),
        ("1990 1\n1991 3\n1992 2\n", "line 1 .*no value"),
        ("1990-01-01 0.5\n1990-01-02 0.7\n", "line 2 .*same month"),
        ("<html>404 Not Found</html>", "no line starts with a year"),
        ("", "no line starts with a year"),
        ("1990 1995\n", "no line starts with a year"),
        ("CDF\x01\x00\x00\x00\x0a and so on", "not a text file"),
    ],
    ids=range(22),
)
def test_an_ambiguous_table_is_refused_by_its_line(opened, text, message):
    with pytest.raises(ValueError, match=f"index.txt.*{message}"):
        opened(text)


def test_several_columns_or_tables_are_chosen_as_advised(opened):
    columns = "YR MON EAST WEST\n" + by_month(lambda date: f"{date.year} {date.month} 25.5")
    with pytest.raises(ValueError, match=r"line 2 .*\['EAST', 'WEST'\].*column="):
        opened(columns)
    tables = f"ORIGINAL\n{by_year(-99.99).replace('-', '')}ANOMALY\n{by_year(-99.99)}"
    with pytest.raises(ValueError, match=r"line 2, line 9.*table="):
        opened(tables)
    for text, choice in ((columns, {"column": "west"}), (columns, {"column": 1}), (tables, {"table": 1})):
        np.testing.assert_array_equal(opened(text, missing_values=UNDECLARED, **choice), EXPECTED)


def test_absent_rows_are_missing_and_a_cut_file_is_reported(opened):
    assert opened(changed(PSL, 3, lambda line: "")).sel(time="1991").isnull().all()
    with pytest.warns(xkausal.KausalWarning, match=r"announces the years 1990 1995.*1990 to 1992"):
        opened("\n".join(PSL.splitlines()[:4]))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "field.nc").open("wb") as file:
        file.truncate(10**8)
    with pytest.raises(ValueError, match="far too large"):
        xkausal.open_index(tmp_path / "field.nc")


@pytest.mark.parametrize(
    ("pattern", "n_rows", "fill", "units"),
    [
        ("pdo*", 75, -9.9, None),
        ("nina34*", 77, -99.99, None),
        ("qbo*", 77, -999, "ms-1"),
        ("iera5*", None, -999.9, "m/s"),
    ],
)
def test_the_providers_rows_of_years(data, pattern, n_rows, fill, units):
    (path,) = (data / "tables").glob(pattern)
    # PSL declares its fill value, and KNMI does not.
    found = xkausal.open_index(path, missing_values=[] if n_rows else [fill])
    table = np.loadtxt(path, skiprows=1, max_rows=n_rows)
    np.testing.assert_array_equal(found, np.where(table == fill, np.nan, table)[:, 1:].ravel())
    assert (found.indexes["time"][0], found.attrs.get("units")) == (pd.Timestamp(int(table[0, 0]), 1, 1), units)


def test_the_providers_rows_of_months(data):
    found = xkausal.open_index(data / "tables/iersst_nino3.4a.txt")
    np.testing.assert_array_equal(found, np.loadtxt(data / "tables/iersst_nino3.4a.txt")[:, 1])
    assert (found.name, found.attrs["units"], found.indexes["time"][-1]) == ("Nino3.4", "K", pd.Timestamp("2022-09"))
    oni = xkausal.open_index(data / "oni.ascii.txt")
    np.testing.assert_array_equal(oni, pd.read_csv(data / "oni.ascii.txt", sep=r"\s+")["ANOM"])
    assert (oni.indexes["time"][0], oni.attrs["time_smoothing"]) == (pd.Timestamp("1950"), "centred 3-month mean")


# A value of 1991.03 belongs to March 1991.
def stamped(header, order, label=str, year=lambda row, month: row):
    rows = (
        f"{label(row)} " + " ".join(f"{year(row, month) + month / 100:.2f}" for month in order)
        for row in range(1990, 1996)
    )
    return "\n".join([header, *rows])


def assert_stamped(found):
    found = found.dropna("time")
    assert len(found) == 72
    np.testing.assert_allclose(found, found.time.dt.year + found.time.dt.month / 100)


MONTH_HEADINGS = {
    "English": NAMES,
    "numbers": [f"{month:02d}" for month in range(1, 13)],
    "Japanese": [f"{month}月" for month in range(1, 13)],
    "with a prefix": [f"tmax_{name}" for name in NAMES],
    "Spanish": "Ene Feb Mar Abr May Jun Jul Ago Sep Oct Nov Dic",
    "French": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "German": "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "initials": "J F M A M J J A S O N D",
    "Roman": "I II III IV V VI VII VIII IX X XI XII",
    "pairs": "DJ JF FM MA AM MJ JJ JA AS SO ON ND",
}


@pytest.mark.parametrize("units", ["", "\n" + " mm" * 12 + "\n" + "-" * 40])
@pytest.mark.parametrize("name", MONTH_HEADINGS)
def test_months_are_read_by_their_headings(opened, name, units):
    names = MONTH_HEADINGS[name].split() if isinstance(MONTH_HEADINGS[name], str) else MONTH_HEADINGS[name]

    def header(first, order):
        return " ".join([first, *(names[month - 1] for month in order)]) + units

    calendar, water = list(range(1, 13)), [10, 11, 12, *range(1, 10)]
    assert_stamped(opened(stamped(header("Year", calendar), calendar)))
    if name not in ("initials", "Roman", "pairs"):
        assert_stamped(opened(stamped(header("", calendar[::-1]), calendar[::-1])))
    if name == "initials":
        with pytest.raises(ValueError, match=r"line 1 .*not the twelve months"):
            opened(stamped(header("Water Year", water), water))
        return
    with pytest.raises(ValueError, match=r"year of each month is unclear.*1980/81"):
        opened(stamped(header("Year", water), water))
    ending = {"year": lambda row, month: row - (month > 9)}
    with pytest.warns(xkausal.KausalWarning, match=r"end in September 1990.*1980/81"):
        assert_stamped(opened(stamped(header("Water Year", water), water, **ending)))
    for label in (lambda row: f"{row - 1}/{row % 100}", lambda row: f"{row - 1}-{row}"):
        assert_stamped(opened(stamped(header("WY", water), water, label, **ending)))


@pytest.mark.parametrize("first", ["year ", "", "# year "])
@pytest.mark.parametrize("heading", ["site{}", "{}0m"])
def test_twelve_columns_that_are_not_months_are_refused(opened, first, heading):
    header = first + " ".join(map(heading.format, range(12)))
    with pytest.raises(ValueError, match=r"line 1 .*not the twelve months"):
        opened(stamped(header + "\n" + " K" * 12, range(1, 13)))


def fixed(form, rows=(0, 1, 2, 3, 4, 5), before="", after=lambda row: ""):
    table = EXPECTED.reshape(-1, 12)
    return [f"{before}{1990 + i}{''.join(map(form, table[i]))}{after(i)}\n" for i in rows]


def cell(blank, form="{:7.2f}"):
    return lambda value: blank if np.isnan(value) else form.format(value)


def station(i, date):
    value = "    --- " if np.isnan(EXPECTED[i]) else f"{EXPECTED[i]:7.2f}{' *#'[i % 3]}"
    return f"   {date.year}  {date.month:2d}    8.4 {value}    ---    50.1#{'  Provisional' * (i > 65)}\n"


HEADER = "Year" + "".join(f"{name:>7}" for name in NAMES)
PROVIDERS = {
    "CRU": "".join(
        row
        + f"{1990 + i}"
        + "".join("      0" if np.isnan(x) else "     81" for x in EXPECTED[12 * i : 12 * i + 12])
        + "\n"
        for i, row in enumerate(fixed(cell("  0.000"), after=lambda i: f"{VALUES[i].mean():7.2f}"))
    ),
    "GISS": "Index in degrees   base period: 1951-1980\n Notes: 1950 DJF = Dec 1949 - Feb 1950 ;  ***** = missing\n"
    + "".join(
        f"\n{HEADER}    J-D D-N  Year\n"
        + "".join(fixed(cell("*" * 7), rows, after=lambda i: f"     12{'  11' if i else '****'}  {1990 + i}"))
        for rows in (range(3), range(3, 6))
    )
    + "Divide by 100 to get changes in degrees.\nExample -- Table Value : 40\n",
    "Met Office regions": f"{HEADER}    win    ann\n"
    + "".join(fixed(cell(" " * 7), after=lambda i: "   3.10" + "   9.20" * (i < 5))),
    "Met Office stations": "Oxford\nLocation: 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl\n"
    "Missing data (more than 2 days missing in month) is marked by  ---.\n"
    "   yyyy  mm   tmax    tmin      af    rain\n              degC    degC    days      mm\n"
    + "".join(station(*item) for item in enumerate(TIME))
    + "Site closed\n",
    "CET": f"{HEADER[4:]}   YEAR\n" + "".join(fixed(cell("    ---"), after=lambda i: "   9.20")),
    "BoM by year": f"Product code,Station Number,Year,{','.join(NAMES)},Annual\n"
    + "".join(fixed(cell(",null", ",{}"), before="IDCJAC0001,066062,", after=lambda i: ",null")),
    "BoM by month": "Product code,Station number,Year,Month,Monthly Total (millimetres),Quality\n"
    + by_month(lambda date: f"IDCJAC0001,066062,{date:%Y,%m}", "null", ",").replace("\n", ",Y\n"),
    "KNMI stations": f"STN = number (235=De Kooy,260=De Bilt)\n\nSTN,YYYY,{','.join(NAMES).upper()},  YEAR\n\n"
    + "".join(fixed(cell(",      ", ",{:6.2f}"), before="260,", after=lambda i: ",    97")),
    "JMA": f"Year,{','.join(NAMES)},Annual\n" + "".join(fixed(cell(",///", ",{:+.2f} )"), after=lambda i: ",1.0 ]")),
}


@pytest.mark.parametrize("name", PROVIDERS)
def test_each_provider(opened, name):
    found = opened(PROVIDERS[name], column="tmin" if name == "Met Office stations" else None)
    np.testing.assert_array_equal(found, EXPECTED)
    np.testing.assert_array_equal(found.time, TIME)
    assert found.attrs.get("units") == {"Met Office stations": "degC", "BoM by month": "millimetres"}.get(name)


@pytest.mark.parametrize(
    "form",
    [
        *("{0.month}/1/{0.year}", "1/{0.month}/{0.year} 0:00", "{0:%d.%m.%Y}", "{0:%m-%d-%Y} 12:00:00 AM", "{0:%m/%Y}"),
        *("{0:%m}/15/{0:%Y}", "{0:%d-%b-%Y}", "{0:%B %Y}", "{0:%m.%Y}"),
    ],
)
def test_dates_with_one_monthly_reading(opened, form):
    found = opened("Date,NAO\n" + by_month(form.format, "NA", ","))
    np.testing.assert_array_equal(found, EXPECTED)
    np.testing.assert_array_equal(found.time, TIME)


@pytest.mark.parametrize("form", ["{0.year}年{0.month}月", "{1}", "{2}-{0.year}"])
def test_day_numbers_and_foreign_dates_are_refused(opened, form):
    french = MONTH_HEADINGS["French"].split()
    text = by_month(lambda d: form.format(d, (d - pd.Timestamp("1899-12-30")).days, french[d.month - 1]), "NA", ",")
    with pytest.raises(ValueError, match=r"line 2 .*cannot be read.*YYYY-MM-DD"):
        opened("Date,NAO\n" + text)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("year month Nino 3.4 SOI PDO", {"nino 3.4": 0, "SOI": 1, "PDO": 2}),
        ("year  month  sea level  SOI  wind speed", {"sea level": 0, "SOI": 1, "wind speed": 2}),
        ('year month "sea level" SOI "wind speed"', {"sea level": 0, "SOI": 1, "wind speed": 2}),
        ("# year month rain (mm) SOI T (deg C)", {"rain": 0, "SOI": 1, "T (deg C)": 2}),
        ("A B Nino 3.4", {"A": 0, "B": 1, "Nino 3.4": 2}),
    ],
)
def test_a_column_is_found_beside_headings_of_two_words(opened, header, columns):
    text = header + "\n" + "".join(f"{date:%Y %m} 0.5 1.5 2.5\n" for date in TIME)
    for column, place in columns.items():
        assert (opened(text, column=column) == place + 0.5).all()


@pytest.mark.parametrize(
    "header", ["year month sea level SOI PDO", "year month SOI sea level wind speed", "year mon a b c SOI d e f"]
)
def test_more_words_than_columns_name_none(opened, header):
    text = header + "\n" + "".join(f"{date:%Y %m} 0.5 1.5 2.5\n" for date in TIME)
    with pytest.raises(ValueError, match=r"names no single one.*Count from 0"):
        opened(text, column="SOI")
    assert (opened(text, column=1) == 1.5).all()


def test_a_heading_that_could_be_over_two_columns_is_refused(opened):
    header, rows = "year mo   a b   SOI   c d     e\n", "".join(f"{d:%Y %m}   0.5   1.5   2.5   3.5\n" for d in TIME)
    for text in (header + rows, " ".join(header.split()) + "\n" + rows):
        with pytest.raises(ValueError, match=r"names no single one.*Count from 0"):
            opened(text, column="SOI")
        assert (opened(text, column=1) == 1.5).all()


def test_a_place_that_is_uncertain_is_refused(opened):
    short = f"{HEADER} Annual\n" + by_year(-8.0, extra=lambda row: " 1.0").replace(" -8.00", "")
    with pytest.raises(ValueError, match=r"line 7 .*9 values.*Write NaN"):
        opened(short)
    np.testing.assert_array_equal(opened(short[:-5] + " NaN" * 4 + " 1.0"), EXPECTED)
    rows = "".join(f"{1990 + i // 4} {i % 4 + 1} 0.5\n" for i in range(12))
    with pytest.raises(ValueError, match=r"only from 1 to 4.*head it 'month'"):
        opened("year quarter value\n" + rows)
    assert opened("year month value\n" + rows).count() == 12
    with pytest.raises(ValueError, match=r"line 4 .*another order"):
        opened("year month a b\n1990 1 0.5 7.5\n1990 2 0.5 7.5\nyear month b a\n1990 3 7.5 0.5\n", column="a")


def test_each_table_has_its_own_headings_and_units(opened):
    rows = "".join(f"{date:%Y %m} 0.5 1.5\n" for date in TIME)
    text = f"units: K\nyear month a b\n{rows}units: m\nyear month b a\n{rows}"
    for table, (value, units) in enumerate([(0.5, "K"), (1.5, "m")]):
        found = opened(text, table=table, column="a")
        assert (found == value).all()
        assert found.attrs == {"units": units, "column": "a"}


@pytest.mark.parametrize(
    ("above", "below", "is_declared"),
    [
        *((f"{note}\n", "", True) for note in ("Missing values are marked by -8.", "-8 = missing", "_FillValue: -8")),
        ("", "-8\n", True),
        *((f"{note}\n", "", False) for note in ("The record is missing 3 months", "missing 3%", "no data 3-5 May")),
        ("", "3\n", False),
    ],
)
def test_only_a_declared_value_is_masked(opened, above, below, is_declared):
    rows = "".join(f"{1990 + i // 12} {i % 12 + 1} {i % 17 - 8}\n" for i in range(34))
    assert opened(above + rows + below).isnull().sum() == 2 * is_declared


def test_missing_values_are_masked_beside_the_declared_one(opened):
    found = opened(PSL, missing_values=[EXPECTED[3]])
    np.testing.assert_array_equal(found, np.where(EXPECTED[3] == EXPECTED, np.nan, EXPECTED))


@pytest.mark.parametrize(
    ("note", "value", "is_kept"),
    [
        ("# Missing values: 0", 0, True),
        ("Total missing = 12", 12, True),
        ("Missing: 3", 3, True),
        ("No data: 2.5", 2.5, False),
    ],
)
def test_a_noted_value_among_the_data_is_reported(opened, note, value, is_kept):
    values = np.arange(50) % 25 / 2
    rows = "".join(f"{1990 + i // 12} {i % 12 + 1} {x}\n" for i, x in enumerate(values))
    masked = np.where(values == value, np.nan, values)
    with pytest.warns(xkausal.KausalWarning, match=rf"line 1 .*missing_values=\[{value}\]"):
        np.testing.assert_array_equal(opened(f"{note}\n{rows}"), values if is_kept else masked)
    np.testing.assert_array_equal(opened(f"{note}\n{rows}", missing_values=[value]), masked)


def test_a_zero_below_the_table_masks_no_dry_month(opened):
    with pytest.warns(xkausal.KausalWarning, match="line 13 .*It is kept"):
        found = opened("".join(f"1990 {month + 1} {month % 5}\n" for month in range(12)) + "0\n")
    np.testing.assert_array_equal(found, np.arange(12) % 5)


def test_a_noted_zero_far_from_the_data_is_missing(opened):
    rows = "".join(f"1990 {month} {(1000 + month) * (month != 5)}\n" for month in range(1, 13))
    assert np.flatnonzero(opened(f"Missing value: 0\n{rows}").isnull()).tolist() == [4]


@pytest.mark.parametrize("header", ["Water Year,Month,flow", "WY Month flow", "Water Year Month flow"])
@pytest.mark.parametrize("order", [list, reversed, sorted])
def test_a_water_year_with_a_row_for_each_month(opened, header, order):
    def text(header, first):
        rows = order([(t.year + (t.month >= first), t.month, x) for t, x in zip(TIME, VALUES.ravel(), strict=True)])
        return header + "".join("\n" + ("," if "," in header else " ").join(map(str, row)) for row in rows)

    with pytest.warns(xkausal.KausalWarning, match="end in September.*calendar year"):
        found = opened(text(header, 10))
    np.testing.assert_array_equal(found, VALUES.ravel())
    assert found.identical(opened(text("Year Month flow", 13)))
    if order is not sorted:
        with pytest.raises(ValueError, match="does not start in January"):
            opened(text(header, 7))
        with pytest.raises(ValueError, match="does not start in January"):
            opened(text("Year Month flow", 7))


def test_a_water_year_whose_columns_are_sorted(opened):
    ending = {"year": lambda row, month: row - (month > 9)}
    text = stamped(" ".join(["WY", *NAMES]), range(1, 13), **ending)
    for same in (text, "\n".join(",".join(line.split()[::-1]) for line in text.splitlines())):
        with pytest.warns(xkausal.KausalWarning, match="end in September 1990"):
            assert_stamped(opened(same))


@pytest.mark.parametrize("between", [" ", ","])
def test_a_mean_before_january_with_no_heading_over_the_year(opened, between):
    def text(heading, table):
        rows = [[heading, *NAMES], *([1990 + i, *row] for i, row in enumerate(table.round(2)))]
        return "\n".join(between.join(map(str, row)) for row in rows)

    first, last = np.c_[VALUES.mean(1), VALUES], np.c_[VALUES, VALUES.mean(1)]
    np.testing.assert_array_equal(opened(text("Rok", last)), VALUES.ravel())
    for heading in ("Annual", "Mittel"):
        with pytest.raises(ValueError, match="13 values for 12 months"):
            opened(text(heading, first))


@pytest.mark.parametrize(
    "title",
    [
        "Monthly index from Jan 1981 to Dec 2010 based on ERSST version five",
        "Sea surface temperature anomalies averaged over eastern tropical Pacific waters in kelvin",
        "Time series of sea surface temperature anomalies in the eastern tropical Pacific",
        "# u10 [m/s] ERA5 reanalysis 10 metre U wind component, box mean 160-180E",
        "MONTHLY MEAN SEA LEVEL PRESSURE AT DARWIN AIRPORT IN HPA MINUS THOUSAND",
    ],
)
def test_a_title_is_no_row_of_headings(opened, title):
    np.testing.assert_array_equal(opened(f"{title}\n{by_year(np.nan)}"), EXPECTED)


@pytest.mark.parametrize("part", ["year", "month", "day", "days_in_month"])
def test_a_part_of_the_date_without_a_heading_is_no_value(opened, part):
    months = pd.date_range("1990", periods=72, freq="MS")
    text = pd.DataFrame({"part": getattr(months, part), "x": EXPECTED}, months).to_csv(header=False)
    with pytest.raises(ValueError, match="year, month or day of each row"):
        opened(text, column=0)
    np.testing.assert_allclose(opened(text, column=1), EXPECTED)


def test_a_single_row_cannot_show_whether_its_tabs_only_pad(opened):
    with pytest.raises(ValueError, match="nothing shows their months"):
        opened("\t\t1891\t\t0.74\t0.34\t0.04\t\t\t-1.66\t\t\t-2.52\t\t\t\n")
