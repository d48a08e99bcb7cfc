"""Seeded properties of the table reader: what is written comes back, damage is reported, and work is linear."""

import random
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import xkausal

NAMES = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))
BLANKS = [" ", " ", "\t", "\N{NO-BREAK SPACE}", "\f"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TIMES = {
    "year and month": ("Year Month", "{0.year} {0.month}"),
    "month and year": ("Month Year", "{0:%b} {0.year}"),
    "station first": ("STN YYYY MM", "260 {0.year} {0.month}"),
    "ISO date": ("Date", "{0:%Y-%m-%d}"),
    "day first": ("Date", "{0:%d/%m/%Y}"),
    "month first": ("Date", "{0.month}/1/{0.year}"),
    "YYYYMM": ("Date", "{0:%Y%m}"),
    "decimal year": ("Time", "{1:.3f}"),
}
LAYOUTS = ["PSL", "years", "shuffled months", "water years", "coverage", *TIMES]


def random_table(rng, layout):
    """The cells of each line, the series that they hold, and the options that read it."""
    first, n_years = rng.randrange(1850, 2020), rng.randrange(4, 6)
    time = pd.date_range(f"{first}-{10 if layout == 'water years' else 1}", periods=12 * n_years, freq="MS")
    values = np.array([np.nan if rng.random() < 0.05 else round(rng.gauss(0, 2), 2) for _ in time])
    fill = "-99.99" if layout == "PSL" else rng.choice(["NaN", "***", "---", "NA"])
    cells = [fill if np.isnan(value) else f"{value:.2f}" + "*" * (rng.random() < 0.05) for value in values]
    series = pd.Series(values, time)
    if layout in TIMES:
        heading, form = TIMES[layout]
        stamps = [form.format(date, date.year + (date.month - 0.5) / 12).split() for date in time]
        rows = [[*stamp, f"{rng.random():.2f}", cell] for stamp, cell in zip(stamps, cells, strict=True)]
        return [[*heading.split(), "other", "index"], *rows], series, {"column": "index"}
    order = rng.sample(range(12), 12) if layout == "shuffled months" else range(12)
    header = ["Year", *(NAMES[time[place].month - 1] for place in order)]
    rows = [[str(first + year), *(cells[12 * year + place] for place in order)] for year in range(n_years)]
    lines = {
        "PSL": [[rows[0][0], rows[-1][0]], *rows, [fill], ["An", "index"]],
        "water years": [header, *([f"{row[0]}/{int(row[0]) + 1}", *row[1:]] for row in rows)],
        "coverage": [line for row in rows for line in (row, [row[0], *["80"] * 12])],
    }
    return lines.get(layout, [header, *rows]), series, {}


def written(rng, lines):
    blanks = rng.choice([[" "], ["\t"], BLANKS])
    delimiter, ends = rng.choice(["", "", ",", ";"]), rng.choice([["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r"]])
    longest = rng.choice([1, 3])

    def gap(least):
        return "".join(rng.choices(blanks, k=rng.randint(least, longest)))

    text = ""
    for cells in lines:
        text += gap(0) + "".join(cell + (delimiter + gap(0) if delimiter else gap(1)) for cell in cells[:-1])
        text += cells[-1] + gap(0) + rng.choice(ends) + (gap(0) + rng.choice(ends)) * (rng.random() < 0.2)
    return text


def opened(tmp_path, raw, options):
    (tmp_path / "index.txt").write_bytes(raw)
    return xkausal.open_index(tmp_path / "index.txt", **options).to_series()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_is_written_comes_back(tmp_path, layout, seeds=range(12)):
    for seed in seeds:
        rng = random.Random(f"{layout} {seed}")
        lines, series, options = random_table(rng, layout)
        found = opened(tmp_path, written(rng, lines).encode(rng.choice(ENCODINGS)), options)
        np.testing.assert_array_equal(found.index, series.index, f"seed {seed}")
        np.testing.assert_array_equal(found, series, f"seed {seed}")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_row_gives_no_wrong_value(tmp_path, layout, seeds=range(12)):
    for seed in seeds:
        rng = random.Random(f"{layout} {seed}")
        lines, series, options = random_table(rng, layout)
        # The last row of years may stop early, so there a lost cell cannot be seen.
        row = rng.randrange(1, len(lines) - 3)
        cells, place = lines[row], rng.randrange(len(lines[row]))
        before, cell, after = cells[:place], cells[place], cells[place + 1 :]
        damages = [[before + after], [[*before, cell, cell, *after]], [[*before, f"{cell}x?", *after]], [cells] * 2]
        lines[row : row + 1] = rng.choice(damages)
        # A tab at the end of a short row would stand for an empty cell.
        text = re.sub(r"\t+(?=[\r\n])", "", written(rng, lines))
        try:
            found = opened(tmp_path, text.encode(), options).dropna()
        except ValueError:
            continue
        np.testing.assert_array_equal(found, series.reindex(found.index), f"seed {seed}")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_bytes_give_a_series_or_a_value_error(tmp_path, layout, seeds=range(12)):
    scraps = [
        b"",
        b'"',
        b",",
        b"\t",
        b"\n",
        b"-",
        b"*",
        b"#",
        b"\0",
        b"\xff",
        b"e999",
        b"9" * 30,
        b" ",
        b"/",
        b"\xc2\xb2",
    ]
    for seed in seeds:
        rng = random.Random(f"{layout} {seed}")
        lines, _, options = random_table(rng, layout)
        raw = bytearray(written(rng, lines).encode())
        for _ in range(rng.choice([1, 2, 10])):
            start = rng.randrange(min(len(raw) + 1, rng.choice([40, 10**4])))
            raw[start : start + rng.choice([0, 1, 5, 50, 10**4])] = rng.choice(scraps)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xkausal.KausalWarning)
            try:
                outcome = opened(tmp_path, raw, options).index.is_monotonic_increasing
            except ValueError as error:
                outcome = re.match(r"Cannot read index.txt as a monthly index: (line \d|it|no line|column)", str(error))
        assert outcome, f"seed {seed}"


def months(n, end="\n"):
    return "".join(f"{1700 + i // 12} {i % 12 + 1} 0.5{end}" for i in range(n))


def years(n, end="\n"):
    return "".join(f"{1700 + i}{' 0.5' * 12}{end}" for i in range(n))


LARGE = {
    "blank lines": lambda n: months(n, "\n\n"),
    "comments": lambda n: months(n, "\n# a note\n"),
    "titles": lambda n: years(n, "\na title\n"),
    "tables": lambda n: f"a title\n{years(1)}" * n,
    "headers": lambda n: "year month value\n" * n + months(12),
    "columns": lambda n: "year month" + " a b" * n + "\n" + months(12, " 0.5" * n + "\n"),
    "ragged rows": lambda n: months(n) + "1990 1" + " 0.5" * n,
}


@pytest.mark.parametrize("name", LARGE)
def test_work_is_linear(tmp_path, name):
    def lines_run(n):
        count = 0

        def trace(frame, event, _):
            nonlocal count
            count += 1
            return trace if "indices" in frame.f_code.co_filename else None

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            opened(tmp_path, LARGE[name](n).encode(), {})
        except ValueError:
            pass
        finally:
            sys.settrace(before)
        return count

    lines_run(12)
    assert lines_run(240) < 4.3 * lines_run(60)


@pytest.mark.parametrize("run", ["1", " ", "\r", "(", "=", "-", '"'])
def test_a_very_long_line_is_passed_over(tmp_path, run):
    text = f"# units{run * 140_000}?\nyear,month,value\n{months(24).replace(' ', ',')}"
    assert opened(tmp_path, text.replace("\r?", "\r#").encode(), {}).tolist() == [0.5] * 24
