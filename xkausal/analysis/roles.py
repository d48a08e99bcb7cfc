"""From the names in a call to what is to be read of each variable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xkausal.analysis.options import Data, Options
from xkausal.prepare.convert import as_labelled, as_xarray
from xkausal.prepare.grid.axes import label
from xkausal.prepare.grid.extra_dims import require_dims_exist
from xkausal.prepare.grid.region_cells import RegionLike
from xkausal.prepare.grid.regions import Region, known_name
from xkausal.prepare.read.selection import SelectedField, look_up
from xkausal.prepare.read.values import require_names_exist
from xkausal.prepare.time.coordinate import timed_fields
from xkausal.prepare.time.lags import Lagged, lagged_name, without_lag

#: The places of the roles among the variables of a study. Any others follow them.
EFFECT, CAUSE, FIRST_GIVEN = 0, 1, 2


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


def select(data: Data, subject: Any, region: RegionLike | None, role: str, options: Options) -> list[SelectedField]:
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
        selection = SelectedField.of(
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


def select_given(data: Data, options: Options) -> list[list[SelectedField]]:
    dataset = _dataset(data)
    subjects = [] if options.given is None else entries(options.given, dataset)
    return [select(data, subject, options.given_region, "given", options) for subject in subjects]


def require_options_match(data: Data, groups: Sequence[Sequence[SelectedField]], options: Options) -> None:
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


def select_roles(
    data: Data, cause: Any, effect: Any, options: Options, through: Any = None
) -> list[list[SelectedField]]:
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
