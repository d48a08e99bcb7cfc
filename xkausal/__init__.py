"""Koopman causal analysis of climate fields. Importing this registers the ``.kausal`` accessor.

The names in ``__init__.pyi`` are imported at their first use, since torch takes seconds to load.
"""

from lazy_loader import attach_stub as _attach_stub

from xkausal import accessor as _accessor  # noqa: F401
from xkausal._runtime.locks import importing as _importing

_look_up, __dir__, __all__ = _attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Inner imports such as `from xkausal import _constants` come here too, and could deadlock if they took the lock.
    if name not in __all__:
        raise AttributeError(f"module 'xkausal' has no attribute {name!r}")
    with _importing:
        return globals().setdefault(name, _look_up(name))
