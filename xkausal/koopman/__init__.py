"""The torch core that all analyses share: EOFs, the default estimator, the operator, surrogates and p-values."""

from typing import TYPE_CHECKING

from xkausal._runtime.locks import import_whole

if TYPE_CHECKING:
    from xkausal.paper.kausal import Kausal

__all__ = ["Kausal"]


def __getattr__(name: str) -> object:
    # Kausal is built on this package, and so cannot be imported with it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_whole("xkausal.paper.kausal").Kausal
