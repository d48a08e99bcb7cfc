"""The options that the analyses share: each declared, documented and checked once, and which analysis takes it."""

import difflib
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import Field, dataclass, field, fields
from numbers import Real
from typing import Any, TypeAlias, TypedDict, TypeVar, cast, get_args, get_type_hints

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import listed, one_of, whole_number
from xkausal._runtime.devices import Pinned, derive, own_state
from xkausal.koopman.link import PROTOCOLS
from xkausal.koopman.surrogates import KINDS
from xkausal.observables.resolve import ObservablePair
from xkausal.prepare.grid.regions import RegionLike
from xkausal.prepare.time.cycle import BasePeriod
from xkausal.prepare.values import MissingValues
from xkausal.regressors import Regressor, check_regressor

Data: TypeAlias = xr.Dataset | xr.DataArray | xr.DataTree | pd.DataFrame | pd.Series | None
Integers = int | np.integer | Iterable[int] | np.ndarray | xr.DataArray
_MONTH_INITIALS = "JFMAMJJASOND"
# Far above any real use, so that a slip is refused and does not hang.
_MOST_PERMUTATIONS, _MOST_MEMBERS, _MOST_STEPS = 10**7, 10**4, 10**7
Analysis = TypeVar("Analysis", bound=Callable[..., Any])

_SUBJECT_DOCS = """\
cause, effect : str, DataArray, or a list of them
    A list acts as one variable. On a DataArray, that array is the effect."""


def _option(default: Any, accepts: str, meaning: str) -> Any:
    """The two texts go into the docstring of every analysis that takes the option."""
    return field(default=default, metadata={"accepts": accepts, "meaning": meaning})


def count_or_auto(name: str, value: object, fewest: int) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    return whole_number(f'{name}, if not "auto",', value, fewest, maximum=_MOST_STEPS)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The shared options of one call."""

    cause_region: RegionLike | None = _option(
        None, "str, Region or boolean DataArray, optional", 'Such as ``"nino3"``. The default is the whole field.'
    )
    effect_region: RegionLike | None = _option(None, "str, Region or boolean DataArray, optional", "As `cause_region`.")
    time_shifts: Integers | None = _option(
        None,
        "int or sequence of int, optional",
        "Lead times, in time steps. The default is 1 to 12, and a graph's 0 to 12. 0 is the same step, given the past "
        "of every variable and the present of `given`. For one pair, your naming supplies the direction of such a "
        "link.",
    )
    given: Any = _option(
        None,
        "str, DataArray, (variable, region), or a list of them, optional",
        "Variables that both models see, such as a suspected common driver.",
    )
    given_region: RegionLike | None = _option(
        None, "str, Region or boolean DataArray, optional", "The region of each `given` field that names none."
    )
    observable: Any = _option(
        "auto",
        "str, Observable, KoopmanModel or nn.Module",
        '``"auto"`` is a fixed dictionary with nothing random. The others are ``"identity"``, ``"polynomial"``, '
        '``"delay"``, ``"rff"``, ``"mlp"``, ``"cnn"``, or an instance from `xkausal.observables`. A `KoopmanModel` '
        "that has learned a dictionary on other data lends it, frozen, to the variables that have its names. Your own "
        "may be a module, a (marginal, joint) pair of them, or a function from the input size to a module. It is "
        'copied, never changed. Conditional forecasts and ``"paper"`` take ``"auto"`` as ``"rff"``.',
    )
    regressor: Regressor | None = _option(
        None,
        "Regressor, optional",
        'For ``protocol="paper"``, whose default is ``PINV()``, and for conditional forecasts, whose default is '
        "otherwise ``Ridge()``. Any other analysis refuses one.",
    )
    protocol: str = _option(
        "heldout",
        '{"heldout", "paper"}',
        '``"paper"`` is the published computation, fitted and scored on the same samples. It is for reproducing '
        "published work: on climate records its models usually fit exactly, and its test says nothing.",
    )
    anomalies: bool | str = _option(
        "auto",
        'bool, "auto", "diurnal" or "harmonic"',
        'Remove the seasonal cycle. ``"auto"`` does when time is a calendar. ``"diurnal"`` removes the daily cycle '
        'alone. ``"harmonic"`` removes a few harmonics of the year, and of the day where there is one, and needs only '
        "a year.",
    )
    detrend: bool | str = _option(
        "auto",
        'bool or "auto"',
        'Remove a linear trend. ``"auto"`` does when time is a calendar, except under ``"paper"``.',
    )
    base_period: BasePeriod | None = _option(
        None, "(first, last), optional", "The years or dates of the climatology. The default is the whole record."
    )
    months: Integers | str | None = _option(
        None,
        "int, sequence of int or str, optional",
        'Predict only these months, such as ``[12, 1, 2]`` or ``"DJF"``. The cause may lie in any month.',
    )
    when: xr.DataArray | None = _option(
        None,
        "boolean DataArray over time, optional",
        "Predict only the dates at which it is true. The cause may lie at any date. It combines with `months`.",
    )
    member_dim: Hashable | None = _option(None, "str, optional", "Pool the members along it as separate trajectories.")
    ensemble: int | None = _option(
        None,
        "int, optional",
        "Repeat with this many random draws of the observables, along a dimension ``ensemble``. The default "
        "observable has nothing random, so its members are equal.",
    )
    n_modes: int | str = _option(
        "auto",
        'int or "auto"',
        'How many EOFs of each variable to keep under ``"heldout"``. ``"auto"`` keeps ten, up to forty where the '
        "variance is spread over many, and fewer in a short record. A Koopman model keeps at most ten.",
    )
    n_lags: int | str = _option(
        "auto",
        'int or "auto"',
        'How many recent states of the effect both models see under ``"heldout"``, beside the distributed lags, the '
        'season and slow drift. ``"auto"`` is 2. In `causal_response`, an integer holds that many past states fixed '
        "and no distributed lags, and 0 gives a plain regression.",
    )
    max_missing: float = _option(
        0.2,
        "float",
        "Drop cells missing for more than this share of the time. The rest are filled with their climatology.",
    )
    missing_values: MissingValues = _option(
        None,
        "float, list of float, or a dict of them by variable name, optional",
        "Values that mark missing data, beside those that the file declares. They replace any guess, and ``[]`` turns "
        "guessing off.",
    )
    cell_area: Any = _option(
        None,
        "str or DataArray, optional",
        "Area weights. The default is a cell area in the Dataset if there is one, and otherwise cos(latitude).",
    )
    time_dim: Hashable | None = _option(
        None, "str, optional", "The time dimension, or the variable that holds the times, where it cannot be detected."
    )
    feature_dims: Collection[Hashable] = _option(
        (), "list of str", "Depth or member dimensions to flatten as more cells."
    )
    seed: int = _option(
        0,
        "int",
        'The same seed gives the same result. It plays no part in the surrogates that ``"auto"`` chooses, except '
        'under ``"paper"``.',
    )
    device: str | torch.device = _option(
        "auto", "str or torch.device", '``"auto"`` takes CUDA, then MPS, then the CPU.'
    )
    progress: bool | str = _option(
        "auto", 'bool or "auto"', '``"auto"`` shows a bar on long work in a terminal or a notebook.'
    )
    n_permutations: int | None = _option(
        None,
        "int, optional",
        'The default takes every roll of ``"shift"``, or 999 evenly spaced ones. It is 199 for the other kinds, for '
        'six or more members and under ``"paper"``. A short record may have fewer. A number takes that many evenly '
        "spaced rolls. No p-value of a test is below 1 / (1 + n_permutations).",
    )
    surrogate: str = _option(
        "auto",
        "str",
        '``"shift"``, ``"year"``, ``"block"``, ``"phase"``, ``"member"`` or ``"shuffle"``. ``"auto"`` chooses from '
        "the data, and the attribute ``surrogate`` records its choice.",
    )
    block_length: int | None = _option(
        None, "int, optional", 'Time steps in a block, for ``surrogate="block"``. The default is a tenth of the record.'
    )
    chunks: int | None = _option(
        None, "int, optional", "How much to put in one dask task: permutations, or a map's cells, or a graph's pairs."
    )

    def __post_init__(self) -> None:
        for name in ("anomalies", "detrend", "progress"):
            if isinstance(getattr(self, name), np.bool_):
                object.__setattr__(self, name, bool(getattr(self, name)))
        one_of("anomalies", self.anomalies, ("auto", True, False, "diurnal", "harmonic"))
        one_of("detrend", self.detrend, ("auto", True, False))
        one_of("progress", self.progress, ("auto", True, False))
        one_of("surrogate", self.surrogate, ("auto", *KINDS))
        one_of("protocol", self.protocol, PROTOCOLS)
        limits = {"n_permutations": _MOST_PERMUTATIONS, "ensemble": _MOST_MEMBERS}
        for name, most in (*limits.items(), ("block_length", math.inf), ("chunks", math.inf)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), maximum=most)
        whole_number("seed", self.seed, 0)
        if not isinstance(self.max_missing, Real) or not 0 <= self.max_missing <= 1:
            raise ValueError(f"max_missing must be a share between 0 and 1, not {self.max_missing!r}.")
        if self.block_length is not None and self.surrogate != "block":
            raise ValueError("block_length applies only to surrogate='block'. Pass that too, or leave it out.")
        if self.given_region is not None and self.given is None:
            raise ValueError("given_region needs given: name the variable to take that region of.")
        object.__setattr__(self, "feature_dims", listed("feature_dims", self.feature_dims))
        check_regressor(self.regressor)
        # Reading these checks them.
        _ = self.n_eofs, self.observables, self.pinned_device, self.shifts, self.target_months

    @property
    def is_paper(self) -> bool:
        return self.protocol == "paper"

    @functools.cached_property
    def observables(self) -> ObservablePair:
        return ObservablePair.of(self.observable)

    @functools.cached_property
    def pinned_device(self) -> Pinned:
        return Pinned(self.device)

    @property
    def n_eofs(self) -> int | None:
        """None chooses from the field and the record."""
        return count_or_auto("n_modes", self.n_modes, 1)

    def recent_states(self, fewest: int = 1) -> int:
        """A response can do without the past, and a prediction cannot."""
        count = count_or_auto("n_lags", self.n_lags, fewest)
        return constants.USUAL_LAGS if count is None else count

    @property
    def seeds(self) -> list[int]:
        """One for each member of the ensemble. The first is the one that no ensemble gives."""
        return [int(self.seed), *(derive(int(self.seed), "ensemble", i) for i in range(1, self.ensemble or 1))]

    @functools.cached_property
    def shifts(self) -> list[int]:
        """In the order asked for."""
        asked = range(1, 13) if self.time_shifts is None else listed("time_shifts", self.time_shifts)
        shifts = [whole_number("Each of time_shifts", shift, 0, maximum=_MOST_STEPS) for shift in asked]
        if not shifts or len(set(shifts)) < len(shifts):
            raise ValueError(f"time_shifts must hold at least one shift, and none twice, not {shifts[:20]}.")
        return shifts

    @functools.cached_property
    def target_months(self) -> list[int] | None:
        if self.months is None:
            return None
        if isinstance(self.months, str):
            start = (_MONTH_INITIALS * 2).find(self.months.upper()) if 2 <= len(self.months) <= 12 else -1
            months = [(start + i) % 12 + 1 for i in range(len(self.months))] if start >= 0 else []
        else:
            months = listed("months", self.months)
        if not months or any(isinstance(month, bool) or month not in range(1, 13) for month in months):
            raise ValueError(f"months must be numbers from 1 to 12 or a season such as 'DJF', not {self.months!r}.")
        return [int(month) for month in months]


# Which options each analysis takes. Editors and type checkers can read only these.
class _Reading(TypedDict, total=False):
    anomalies: bool | str
    detrend: bool | str
    base_period: BasePeriod | None
    member_dim: Hashable | None
    max_missing: float
    missing_values: MissingValues
    cell_area: Hashable | xr.DataArray | None
    time_dim: Hashable | None
    feature_dims: Collection[Hashable]
    seed: int
    device: str | torch.device
    progress: bool | str


class ModelOptions(_Reading, total=False):
    n_modes: int | str


class ModeOptions(_Reading, total=False):
    given: Any
    given_region: RegionLike | None
    months: Integers | str | None
    when: xr.DataArray | None


class _Common(ModelOptions, ModeOptions, total=False):
    time_shifts: Integers | None
    observable: Any


class _Estimator(_Common, total=False):
    regressor: Regressor | None
    protocol: str


class _Regions(TypedDict, total=False):
    cause_region: RegionLike | None
    effect_region: RegionLike | None


class ForecastOptions(_Estimator, _Regions, total=False):
    ensemble: int | None


class MeasureOptions(ForecastOptions, total=False):
    n_lags: int | str


class _Tests(TypedDict, total=False):
    n_lags: int | str
    n_permutations: int | None
    surrogate: str
    block_length: int | None


class GraphOptions(_Estimator, _Tests, total=False):
    chunks: int | None


class PatternOptions(ModelOptions, ModeOptions, _Regions, _Tests, total=False):
    time_shifts: Integers | None


class PrecursorOptions(ModelOptions, ModeOptions, _Regions, _Tests, total=False):
    chunks: int | None


class MapOptions(GraphOptions, _Regions, total=False): ...


class ResponseOptions(_Common, _Regions, total=False):
    n_lags: int | str
    chunks: int | None


class PermutationOptions(MapOptions, total=False):
    ensemble: int | None


def _described(option: Field) -> str:
    """An entry of a docstring's Parameters section."""
    meaning = textwrap.wrap(option.metadata["meaning"], 112, break_long_words=False, break_on_hyphens=False)
    return "\n    ".join([f"{option.name} : {option.metadata['accepts']}", *meaning])


def with_options(function: Analysis) -> Analysis:
    """Spell a function's ``**keywords: Unpack[...]`` out in its signature and docstring, and refuse any other."""
    (accepted,) = get_args(get_type_hints(function)["keywords"])
    shared = [option for option in fields(Options) if option.name in accepted.__optional_keys__]
    own = inspect.signature(function)
    parameters = [parameter for name, parameter in own.parameters.items() if name != "keywords"]
    parameters += [inspect.Parameter(o.name, inspect.Parameter.KEYWORD_ONLY, default=o.default) for o in shared]
    signature = own.replace(parameters=parameters)

    @functools.wraps(function)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        for name in keywords.keys() - signature.parameters.keys():
            near = difflib.get_close_matches(name, signature.parameters, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise TypeError(f"{function.__name__}() has no option {name!r}.{hint}")
        with own_state():
            return function(*args, **keywords)

    docs = "\n".join(map(_described, shared))
    wrapper.__doc__ = (inspect.getdoc(function) or "").replace("{subjects}", _SUBJECT_DOCS).replace("{options}", docs)
    wrapper.__signature__ = signature  # type: ignore[attr-defined]
    return cast(Analysis, wrapper)
