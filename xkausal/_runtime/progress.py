"""The progress bar, and how work reports to it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from xkausal._runtime.locks import Lock, import_whole

#: Takes the share of the work that was just done.
Advance = Callable[[float], object]

_QUIET_SECONDS = 2.0


def silent(share: float) -> None:
    """An `Advance` for work that has no bar."""


def part_of(advance: Advance, weight: float) -> Advance:
    """For a piece of the work that is this share of the whole."""
    return lambda share: advance(weight * share)


class _Bar(tqdm):
    """Without tqdm's monitor thread and shared lock, which outlive a call and do not survive a fork."""

    monitor_interval = 0


_Bar.set_lock(Lock())


@contextmanager
def progress_bar(choice: bool | str, description: str) -> Iterator[Advance]:
    in_notebook = "ipykernel" in sys.modules and "IPython" in sys.modules and import_whole("IPython").get_ipython()
    # A text bar, which Jupyter draws with or without ipywidgets.
    with _Bar(
        total=1.0,
        miniters=0,
        desc=description,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        file=sys.stdout if in_notebook else sys.stderr,
        delay=_QUIET_SECONDS if choice == "auto" else 0,
        disable=not choice if choice != "auto" else False if in_notebook else None,
        leave=bool(in_notebook),
    ) as bar:
        yield lambda share: bar.update(min(share, 1 - bar.n))
