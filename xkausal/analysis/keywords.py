"""Which shared options each analysis takes, as types for editors and as text for `help`.

Their defaults and descriptions are in `Options` alone.
"""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Hashable
from dataclasses import Field, fields
from typing import Any, TypedDict, TypeVar, cast, get_args, get_type_hints

import torch
import xarray as xr

from xkausal._runtime.torch_state import own_state
from xkausal.analysis.options import Integers, Options
from xkausal.prepare.grid.region_cells import RegionLike
from xkausal.prepare.read.values import MissingValues
from xkausal.prepare.time.cycle import BasePeriod
from xkausal.regressors import Regressor

Analysis = TypeVar("Analysis", bound=Callable[..., Any])

_SUBJECT_DOCS = """\
cause, effect : str, DataArray, or a list of them
    A list acts as one variable. On a DataArray, that array is the effect."""


class ModelOptions(TypedDict, total=False):
    anomalies: bool | str
    detrend: bool | str
    base_period: BasePeriod | None
    member_dim: Hashable | None
    n_modes: int | str
    max_missing: float
    missing_values: MissingValues
    cell_area: Hashable | xr.DataArray | None
    time_dim: Hashable | None
    feature_dims: Collection[Hashable]
    seed: int
    device: str | torch.device
    progress: bool | str


class _Common(ModelOptions, total=False):
    time_shifts: Integers | None
    given: Any
    given_region: RegionLike | None
    observable: Any
    months: Integers | str | None
    when: xr.DataArray | None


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


class GraphOptions(_Estimator, total=False):
    n_lags: int | str
    n_permutations: int | None
    surrogate: str
    block_length: int | None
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
