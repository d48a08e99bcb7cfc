"""Results travel as named tuples of arrays. These apply one operation to every field."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)


def each_field(record: Record, change: Callable[[np.ndarray], Any]) -> Record:
    return type(record)(*map(change, record))


def joined(records: Sequence[Record], join: Callable[..., Any] = np.concatenate, axis: int = 0) -> Record:
    """`join` is ``np.concatenate`` or ``np.stack``."""
    return type(records[0])(*(join(values, axis) for values in zip(*records, strict=True)))
