"""Which heading stands over which column, and which column the user asked for."""

import re

from xkausal.indices.cells import LONGEST_CELL, Line, is_number
from xkausal.indices.months import plain

WATER_YEAR = "wy|water[ _]?(?:year|yr)"
YEAR = f"years?|yr|yyyy|yy|ano|anno|annee|jahr|jaar|年|{WATER_YEAR}"
MONTH = "month|mon|mo|mes|mois|mese|monat|maand|月|seas|season|mm"
DAY = "day|dd"
DATE = "date|datum|fecha|time"
TIME = f"{YEAR}|{MONTH}|{DAY}|{DATE}"
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]$")


def place_of(pattern: str, headings: list[str]) -> int | None:
    return next((place for place, heading in enumerate(headings) if re.fullmatch(pattern, plain(heading))), None)


def split_units(heading: str) -> tuple[str, str]:
    match = _BRACKETED.search(heading)
    return (heading[: match.start()].strip(), match[1]) if match else (heading, "")


def words_of(line: Line) -> list[str]:
    """The cells, without the mark of a comment."""
    first = line.cells[0].lstrip("#% ")
    return [first, *line.cells[1:]] if first else line.cells[1:]


def _grouped(words: list[str], starts: list[bool]) -> list[str]:
    places = [place for place, start in enumerate(starts) if start or not place]
    return [" ".join(words[first:end]) for first, end in zip(places, [*places[1:], None], strict=False)]


def splits(line: Line, edges: dict[int, int]) -> list[list[str]]:
    """The ways to part a line into headings, the surest first. Between blanks, a heading may have several words."""
    words = words_of(line)
    if line.indent is not None:
        return [words]
    raw = line.raw.strip().lstrip("#%")
    ends = line.ends()[len(line.cells) - len(words) :]
    ways = [
        [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', raw)] if '"' in raw else [],
        _grouped(words, [end in edges for end in [0, *ends[:-1]]]) if edges and edges.keys() <= set(ends) else [],
        [" ".join(part.split()) for part in re.split(r"\s\s|[\t,]", raw.replace('"', "")) if part.strip()],
        _grouped(words, [word[0] not in "([" and word[-1] not in ")]" for word in words]),
        _grouped(words, [word[0] not in "([" and word[-1] not in ")]" and not is_number(word) for word in words]),
    ]
    return [list(way) for way in dict.fromkeys(map(tuple, [*ways, words])) if way]


def find_headings(
    above: list[Line], width: int, start: int, edges: dict[int, int], clocks: list[int]
) -> tuple[Line, list[str]] | None:
    """A line near the rows with a heading for each column, or for each from `start` on, where the values begin.

    One that names the time wins over a nearer one, which is then a row of units or a title.
    """
    found = []
    for line in above[:-5:-1]:
        ways = [way for way in splits(line, edges) if any(char.isalpha() for word in way for char in word)]
        if line.indent is not None and line.n_cells >= width:
            ways += [(way + [""] * width)[:width] for way in ways if place_of(TIME, way) is not None]
        if clocks:
            # The time of day may share the date's heading.
            ways += [[*way[: clocks[0]], *[""] * len(clocks), *way[clocks[0] :]] for way in ways]
        timed = [way for way in ways if place_of(f"(?!mm)(?:{TIME})", way) is not None]
        if fits := [way for way in timed if len(way) == width]:
            return line, fits[0]
        found += [
            (line, [""] * (width - len(way)) + way) for way in ways if not timed and len(way) in (width, width - start)
        ]
    return next((item for item in found if len(set(item[1][start:])) > 1 or width == start + 1), None)


def place_among_words(column: str, line: Line, width: int) -> int | None:
    """The place of a heading in a line of more words than columns, if the words on each side leave it only one."""
    words, wanted = [plain(word) for word in words_of(line)], plain(column).split()
    starts = [place for place in range(len(words)) if words[place : place + len(wanted)] == wanted]
    n_times = next((place for place, word in enumerate(words) if not re.fullmatch(TIME, word)), 0)
    if len(starts) != 1 or line.indent is not None or not (n_times or len(words) == width):
        return None
    before, after = starts[0], len(words) - starts[0] - len(wanted)
    places = range(max(n_times + (before > n_times), width - 1 - after), min(before, width - 1 - (after > 0)) + 1)
    return places[0] if len(places) == 1 else None


def places_named(column: str, headings: list[str]) -> list[int]:
    """A heading may be asked for with or without its units."""
    wanted = plain(" ".join(column.split()))
    whole = [place for place, heading in enumerate(headings) if plain(heading) == wanted]
    return whole or [i for i, heading in enumerate(headings) if plain(split_units(heading[:LONGEST_CELL])[0]) == wanted]
