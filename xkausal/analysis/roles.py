"""From the names in a call to what is to be read of each variable, and which dates are predicted."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.options import Data, Options
from xkausal.prepare.grid.matching import member_order
from xkausal.prepare.grid.regions import Region, RegionLike, known_name
from xkausal.prepare.inputs import as_labelled, as_xarray, look_up, require_dims_exist, timed_fields
from xkausal.prepare.selection import Lagged, Selection, lagged_name, without_lag
from xkausal.prepare.time.axis import TimeAxis, earlier
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import require_names_exist
from xkausal.prepare.variables import label

#: The places of the roles among the variables of a study. Any others follow them.
EFFECT, CAUSE, FIRST_GIVEN = 0, 1, 2
# Stamps of one season differ by a month between files, so smaller offsets are not worth a warning.
_LATER_SEASON, _EARLIER_SEASON = 2, -3


def names_a_region(entry: object, dataset: xr.Dataset | None) -> bool:
    """Whether `entry` is a (variable, region) pair, and not two variables."""
    if not isinstance(entry, tuple) or len(entry) != 2:
        return False
    last = entry[1]
    if isinstance(last, str):
        if dataset is None or last not in dataset.variables:
            return True
        # An index stored under its region's name must not turn ("sst", "nino34") into two variables.
        first = without_lag(entry[0])[0]
        first = dataset.get(first) if isinstance(first, str) else first
        return known_name(last) is not None and isinstance(first, xr.DataArray) and first.ndim > 1
    return isinstance(last, Region) or (isinstance(last, xr.DataArray) and last.dtype == bool)


def entries(subject: Any, dataset: xr.Dataset | None) -> list[Any]:
    inner, lag = without_lag(subject)
    if not isinstance(inner, list | tuple) or names_a_region(inner, dataset):
        return [subject]
    return [Lagged(entry, lag) if lag else entry for entry in inner]


def read_entry(entry: Any, dataset: xr.Dataset | None, role: str) -> tuple[xr.DataArray, RegionLike | None, int]:
    """An entry's variable, its own region and its lag."""
    entry, outer = without_lag(entry)
    variable, region = entry if names_a_region(entry, dataset) else (entry, None)
    variable, inner = without_lag(variable)
    return look_up(dataset, variable, role), region, outer + inner


def _dataset(data: Data) -> xr.Dataset | None:
    data = None if data is None else as_labelled(data)
    return data if isinstance(data, xr.Dataset) else None


def select(data: Data, subject: Any, region: RegionLike | None, role: str, options: Options) -> list[Selection]:
    """The fields of one cause, effect or given variable."""
    dataset = _dataset(data)
    area = None if options.cell_area is None else look_up(dataset, options.cell_area, "cell_area")
    parts = [read_entry(entry, dataset, role) for entry in entries(subject, dataset)]
    is_field = [variable.ndim > 1 + (options.member_dim in variable.dims) for variable, *_ in parts]
    selections = []
    for (variable, own_region, lag), gridded in zip(parts, is_field, strict=True):
        # A shared region passes over an index that is listed beside fields.
        if own_region is None and (gridded or not (role == "given" or any(is_field))):
            own_region = region
        selection = Selection.of(
            variable,
            dataset,
            own_region,
            time_dim=options.time_dim,
            member_dim=options.member_dim,
            feature_dims=options.feature_dims,
            missing_values=options.missing_values,
            cell_area=area if area is not None and set(area.dims) & set(variable.dims) else None,
        )
        selections.append(replace(selection, lag=lag))
    if not selections:
        raise ValueError(f"{role} is an empty list. Name at least one variable.")
    return selections


def select_given(data: Data, options: Options) -> list[list[Selection]]:
    dataset = _dataset(data)
    subjects = [] if options.given is None else entries(options.given, dataset)
    return [select(data, subject, options.given_region, "given", options) for subject in subjects]


def require_options_match(data: Data, groups: Sequence[Sequence[Selection]], options: Options) -> None:
    """`time_dim`, `feature_dims`, `missing_values` and `cell_area` must each apply to a variable of the call."""
    selections = [selection for group in groups for selection in group]
    require_dims_exist((selection.variable for selection in selections), options.time_dim, options.feature_dims)
    require_names_exist((selection.variable for selection in selections), options.missing_values)
    if options.cell_area is not None:
        area = look_up(_dataset(data), options.cell_area, "cell_area")
        if not any(set(area.dims) & set(selection.grid.dims) for selection in selections):
            grids = "; ".join(dict.fromkeys(f"{label(s.variable)} on {list(s.grid.dims)}" for s in selections))
            raise ValueError(
                f"cell_area lies on {list(area.dims)}, and no variable does: {grids}. Rename its dimensions to a "
                "variable's, or leave it out."
            )


def select_roles(data: Data, cause: Any, effect: Any, options: Options, through: Any = None) -> list[list[Selection]]:
    """The effect, the cause, each given variable, and then any mediator."""
    data = as_xarray(data)
    if isinstance(data, xr.DataArray):
        if effect is not None:
            raise TypeError("On a DataArray, that array is the effect. Leave out effect=, or use a Dataset.")
        effect = data
    elif effect is None:
        raise TypeError("Name the effect too, as in causal_measure(cause='sst', effect='ssh').")
    groups = [
        select(data, effect, options.effect_region, "effect", options),
        select(data, cause, options.cause_region, "cause", options),
        *select_given(data, options),
        *([] if through is None else [select(data, through, None, "through", options)]),
    ]
    require_options_match(data, groups, options)
    return groups


def require_one_field(group: Sequence[Selection], role: str, *, may_be_an_index: bool = False) -> None:
    """For a result that lies on its grid."""
    if len(group) > 1:
        raise ValueError(f"The {role} is a list, and its result needs one grid. Pass one variable at a time.")
    if not (may_be_an_index or group[0].grid.size > 1):
        raise ValueError(
            f"The {role} {label(group[0].variable)} is a single series, with no cells to map. Pass a field."
        )


def _node_name(node: Any, dataset: xr.Dataset | None) -> str:
    node, lag = without_lag(node)
    if lag:
        return lagged_name(_node_name(node, dataset), lag)
    node = as_xarray(node)
    if names_a_region(node, dataset):
        region = node[1]
        return f"{_node_name(node[0], dataset)} {region.name or 'mask' if isinstance(region, xr.DataArray) else region}"
    if isinstance(node, list | tuple):
        return "+".join(_node_name(part, dataset) for part in node)
    if isinstance(node, xr.DataArray) and node.name is None:
        raise ValueError("One of variables is a DataArray without a name. Pass a dict from names to variables.")
    return str(node.name if isinstance(node, xr.DataArray) else node)


def named_variables(data: Data, variables: Any, options: Options) -> dict[str, Any]:
    """The nodes of a graph or the variables of a model, by name. The default is every field that is not `given`."""
    dataset = data if isinstance(data, xr.Dataset) else None
    if variables is None and dataset is not None:
        whole = list(map(as_xarray, entries(options.given, dataset))) if options.given_region is None else []
        given = [item.name if isinstance(item, xr.DataArray) else item for item in whole if not isinstance(item, tuple)]
        variables = [name for name in timed_fields(dataset, options.time_dim) if name not in given]
    if not isinstance(variables, Mapping):
        is_one = isinstance(variables, str | xr.DataArray) or not isinstance(variables, Iterable)
        listed = [variables] if is_one else list(variables)
        names = [str(_node_name(node, dataset)) for node in listed]
    else:
        names, listed = list(map(str, variables)), list(variables.values())
    if len(set(names)) < len(names):
        raise ValueError(f"Two of variables have the same name: {names}. Pass a dict from distinct names to variables.")
    return dict(zip(names, listed, strict=True))


def target_times(options: Options, times: TimeAxis, members: xr.DataArray | None) -> np.ndarray | None:
    """What `months` and `when` allow, as `Sampling.is_target` holds it. `members` has the members in order."""
    masks = []
    if options.target_months is not None:
        masks.append(times.in_months(options.target_months)[:, None])
    if options.when is not None:
        masks.append(_matched(options.when, times, options.member_dim, members))
    if not masks:
        return None
    allowed = functools.reduce(np.logical_and, masks)
    return allowed[:, :1] if (allowed == allowed[:, :1]).all() else allowed


def _matched(when: object, times: TimeAxis, member_dim: Hashable | None, members: xr.DataArray | None) -> np.ndarray:
    """Dates that the mask does not cover are not predicted."""
    when, lag = without_lag(when)
    when = as_xarray(when)
    if not isinstance(when, xr.DataArray) or when.dtype != bool or not when.ndim:
        found = f"{when.dtype} on {list(when.dims)}" if isinstance(when, xr.DataArray) else type(when).__name__
        raise ValueError(
            f"when must be a boolean DataArray over time, not {found}. Pass a comparison, such as "
            "when=ds.kausal.enso_events() != 1."
        )
    when = when.squeeze().rename("when")
    dims = [dim for dim in when.dims if dim != member_dim]
    if len(dims) != 1:
        raise ValueError(
            f"when must lie on time, and on member_dim if there is one, not on {list(when.dims)}. Select among the "
            "other dimensions, or name the members' with member_dim=."
        )
    values = when.transpose(dims[0], ...).values.reshape(when.sizes[dims[0]], -1)
    if members is not None and member_dim in when.dims:
        values = values[:, member_order(members, when, member_dim)]
    places = earlier(times, read_time_axis(when, None, dims[0]), lag)
    if (places < 0).all():
        raise ValueError(
            f"when shares no date with the record, {times.text(0)} to {times.text(-1)}. Pass a mask of that period."
        )
    allowed = values[places] & (places >= 0)[:, None]
    if not allowed.any():
        raise ValueError(f"when is false at every date from {times.text(0)} to {times.text(-1)}. Widen it.")
    return allowed


def _month_of_year(axis: TimeAxis) -> float | None:
    """Where in the year annual values are stamped. None if they are labelled by the year alone."""
    if axis.dates is None or axis.labels is None or not axis.is_annual:
        return None
    if axis.labels.dtype.kind in "iuf" and not axis.decoding_attrs and axis.labels.values.max() < 10_000:
        return None
    # pandas stamps the mean of a calendar year on its first day or on its last.
    return float(np.median(np.where((axis.dates.month == 12) & (axis.dates.day == 31), 1, axis.dates.month)))


def months_apart(cause: Selection, effect: Selection) -> int | None:
    """For one value a year: how many months after the cause the effect of the same calendar year lies."""
    first, second = _month_of_year(cause.time), _month_of_year(effect.time)
    if first is None or second is None:
        return None
    return round(second - first + (cause.lag - effect.lag) * effect.time.step)


def warn_if_lead_differs(first: Selection, second: Selection, shifts: list[int]) -> None:
    """For a cause and its effect. One who lags either has chosen the lead."""
    cause, effect = first.time, second.time
    offset = 0 if first.lag or second.lag else months_apart(first, second) or 0
    if offset >= _LATER_SEASON and min(shifts) == 1:
        warn(
            f"By their stamps, {effect.owner} comes {offset} months after {cause.owner} in the same year, so time "
            f"shift 1 is a lead of {offset + effect.step:.0f} months. Add time_shifts=0 for the {offset} months. The "
            "coordinate lead_months gives each lead."
        )
    elif offset <= _EARLIER_SEASON and 0 in shifts:
        warn(
            f"By their stamps, {effect.owner} comes {-offset} months before {cause.owner} in the same year, so at "
            "time shift 0 the effect precedes the cause. Use time_shifts from 1, or swap the two."
        )
