"""What the user knows of a graph beforehand: `forbid` and `require`."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError
from typing import Any, NamedTuple

import numpy as np

from xkausal._checks import whole_number
from xkausal.discovery.order import with_causes_first

LinkList = Iterable[tuple[Any, Any] | tuple[Any, Any, int]]


class Knowledge(NamedTuple):
    """Each is (cause, effect, shift)."""

    forbidden: np.ndarray
    required: np.ndarray
    #: The links whose Δ is wanted, and those of them that are in doubt. A same-step link counts both ways.
    is_measured: np.ndarray
    is_tested: np.ndarray


def read_knowledge(
    forbid: LinkList | None, require: LinkList | None, names: list[str], shifts: Sequence[int], usual: Sequence[int]
) -> Knowledge:
    """A required link without a shift stands for the `usual` ones."""
    forbidden = _marked("forbid", forbid, names, shifts, shifts)
    required = _marked("require", require, names, shifts, usual)
    for cause, effect, column in np.argwhere(forbidden & required):
        raise ValueError(
            f"The link {names[cause]!r} → {names[effect]!r} at time shift {shifts[column]} is in both forbid and "
            "require. Take it out of one. A link without a shift stands for every shift."
        )
    is_measured, is_known = ~forbidden & ~np.eye(len(names), dtype=bool)[..., None], required.copy()
    if 0 in shifts:
        column = shifts.index(0)
        try:
            with_causes_first(range(len(names)), required[..., column])
        except CycleError as error:
            raise ValueError(
                f"require has a loop within one step: {' → '.join(repr(names[i]) for i in error.args[1])}. Give one of "
                "these links a shift of 1 or more. A link without a shift stands for every shift, 0 too."
            ) from None
        for marks in (is_measured, is_known):
            marks[..., column] |= marks[..., column].T.copy()
    return Knowledge(forbidden, required, is_measured, is_measured & ~is_known)


def _marked(
    option: str, links: LinkList | None, names: list[str], shifts: Sequence[int], usual: Sequence[int]
) -> np.ndarray:
    marks, places = np.zeros((len(names), len(names), len(shifts)), dtype=bool), {n: i for i, n in enumerate(names)}
    is_list = isinstance(links, Iterable) and not isinstance(links, str | dict)
    for link in () if links is None else links if is_list else [None]:
        if not isinstance(link, tuple | list | np.ndarray) or len(link) not in (2, 3):
            raise ValueError(
                f"{option} must be a list of (cause, effect) or (cause, effect, shift), such as "
                f"[({names[0]!r}, {names[1]!r})], not {links!r}."
            )
        cause, effect, *own = link
        for node in (cause, effect):
            if str(node) not in places:
                raise ValueError(f"{option} names {node!r}, which is no node. Choose from {names}.")
        if str(cause) == str(effect):
            raise ValueError(
                f"{option} links {cause!r} to itself. A node's own past is always held fixed: leave it out."
            )
        wanted = [whole_number(f"The shift of {link!r} in {option}", shift, 0) for shift in own] or usual
        # A forbidden link that is not tested needs nothing more, but a required one would be missing from the result.
        if option == "require" and wanted[0] not in shifts:
            raise ValueError(f"require has {link!r}, and time_shifts lacks {wanted[0]}. Add it, or leave the link out.")
        marks[places[str(cause)], places[str(effect)]] |= np.isin(shifts, wanted)
    return marks
