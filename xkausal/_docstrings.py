"""The entries that several preparation steps share in their docstrings."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_ENTRIES = {
    "cycle": """\
method : {"mean", "harmonic"}
    The cycle is the mean of each month, date or hour, which takes two years, or four harmonics of the year
    for each year of data, and a few of the day where there is one, which take one year.
base_period : (first, last), optional
    Years or dates, both included, such as ``(1991, 2020)``. The default is the whole record.""",
    "averaged_dims": """\
member_dim : str, optional
    A dimension of ensemble members, which is kept.
feature_dims : list of str
    Depth, member or other dimensions to average over too.""",
    "reading": """\
time_dim : str, optional
    The time dimension, where it cannot be detected.
missing_values : float, list of float, or a dict of them by variable name, optional
    Values that mark missing data, beside those that the file declares. They replace any guess, and ``[]`` turns
    guessing off.""",
}


def with_shared_entries(function: Function) -> Function:
    """Fill in each ``{name}`` of the docstring."""
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").format(**_ENTRIES)
    return function
