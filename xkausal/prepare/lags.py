"""A variable as it was some steps earlier."""

from dataclasses import dataclass
from typing import Any

from xkausal._checks import whole_number


@dataclass(frozen=True, eq=False)
class Lagged:
    """A variable as it was `steps` earlier: a cause, an effect, a `given` variable, a mediator, a node or `when`.

    It loses the climatology of its own dates, and never reaches into another member. A date is left out where the
    earlier one is missing.

    Parameters
    ----------
    variable : str, DataArray, (variable, region), or a list of them
    steps : int
        Time steps, from 0 up.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> earlier = xkausal.Lagged(("sossheig", "nino3"), 3)
    >>> ds.kausal.causal_measure(("sosstsst", "nino3"), ("sossheig", "nino4"), given=earlier, time_shifts=1).given
    'sossheig(t-3)'
    """

    variable: Any
    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole_number("The steps of Lagged, which count backwards,", self.steps, 0))


def without_lag(subject: Any) -> tuple[Any, int]:
    """What is inside any `Lagged`, and the steps in all."""
    if not isinstance(subject, Lagged):
        return subject, 0
    variable, steps = without_lag(subject.variable)
    return variable, steps + subject.steps


def lagged_name(name: object, steps: int) -> str:
    return f"{name}(t-{steps})" if steps else str(name)
