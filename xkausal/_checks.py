"""The package's warning class, and argument checks that every layer uses."""

import inspect
import itertools
import math
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np

from xkausal._runtime.locks import import_whole

MOST_LISTED = 100_000
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class KausalWarning(UserWarning):
    """The analysis ran, but something about it bears on how to read the result."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's messages, and do not issue them. `warnings.catch_warnings` would take every thread's."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `KausalWarning` that points at the user's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    level, outermost, frame = 1, 1, inspect.currentframe()
    while frame is not None:
        outermost = level if frame.f_code.co_filename.startswith(package) else outermost
        level, frame = level + 1, frame.f_back
    warnings.warn(message, KausalWarning, stacklevel=outermost + 1)


def whole_number(name: str, value: object, minimum: int = 1, *, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        wanted = {0: "a positive integer or 0", 1: "a positive integer"}.get(
            minimum, f"an integer of at least {minimum}"
        )
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}, not {value:,}. Ask for less.")
    return int(value)


def listed(name: str, value: Any) -> list:
    """One value or several, as a list. An endless one is refused before it is read to its end."""
    if hasattr(value, "ndim"):
        items = np.atleast_1d(value)[: MOST_LISTED + 1].tolist()
    elif isinstance(value, Iterable) and not isinstance(value, str):
        items = list(itertools.islice(value, MOST_LISTED + 1))
    else:
        items = [value]
    if len(items) > MOST_LISTED:
        raise ValueError(f"{name} can hold at most {MOST_LISTED:,} values. Ask for fewer.")
    return items


def require_finite(*values: np.ndarray) -> None:
    """A factorisation that fails on the device leaves NaN behind, and is found here."""
    if not all(np.isfinite(item).all() for item in values):
        raise ValueError(
            "A regression could not be solved, because its features nearly repeat each other. Use fewer features. "
            "If you passed a regressor, leave it out or give it a larger penalty, as in Ridge(1e-3)."
        )


def confidence_level(value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def significance_level(value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def optional_import(module: str, extra: str) -> Any:
    try:
        return import_whole(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"This needs {package}. Install it, or the extra xkausal[{extra}].") from error


def counted(count: float, unit: str) -> str:
    return f"{count:g} {unit}" if count == 1 else f"{count:g} {unit}s"
