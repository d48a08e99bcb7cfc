"""From the variables that a fit names to what is to be read of each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from xkausal.analysis.roles import named_variables, names_a_region, require_options_match, select
from xkausal.model.fitted import Fitted
from xkausal.model.precursors import Precursors, RegionSearch
from xkausal.model.pretraining import in_order_of
from xkausal.options import Data, Options
from xkausal.prepare.inputs import as_labelled
from xkausal.prepare.selection import Aligner, Lagged, Selection, without_lag


class Plan(NamedTuple):
    aligner: Aligner
    #: What new data calls each variable, by its name; and those of them that were passed as arrays.
    sources: dict[str, str]
    arrays: set[str]
    #: Of the `Precursors`, which come last.
    searches: dict[str, RegionSearch]


def select_variables(data: Data, variables: Any, lender: Fitted | None, options: Options) -> Plan:
    data = None if data is None else as_labelled(data)
    dataset = data if isinstance(data, xr.Dataset) else None
    if isinstance(data, xr.DataArray):
        if variables is not None:
            raise TypeError("On a DataArray, that array is the variable. Leave out variables=, or use a Dataset.")
        variables = data.rename("unnamed") if data.name is None else data
    named = named_variables(data, [variables] if names_a_region(variables, dataset) else variables, options)
    if not named or (variables is None and dataset is None):
        raise ValueError("There is no variable to fit. Name at least one that has a time dimension.")
    if lender:
        named = in_order_of(lender, named, variables is not None)
    precursors = {name: own for name, entry in named.items() if isinstance(own := without_lag(entry)[0], Precursors)}
    plain = {name: entry for name, entry in named.items() if name not in precursors}
    named = plain | {
        name: Lagged(own.field, lag) if (lag := without_lag(named[name])[1]) else own.field
        for name, own in precursors.items()
    }
    groups = [select(data, entry, None, "variables", options) for entry in named.values()]
    sources, arrays = {}, set()
    for (name, entry), group in zip(named.items(), groups, strict=True):
        if len(group) > 1:
            raise ValueError(f"{name!r} is a list of variables, and a model forecasts each. List them singly.")
        inner = without_lag(entry)[0]
        inner = without_lag(inner[0])[0] if names_a_region(inner, dataset) else inner
        is_renamed = isinstance(variables, Mapping) and not isinstance(inner, str)
        sources[name] = name if is_renamed else str(group[0].variable.name)
        arrays |= set() if isinstance(inner, str) else {sources[name]}
    require_options_match(data, groups, options)
    if lender:
        lender.variables[0].clock.matched(groups[0][0].time)
    own = dict(zip(plain, groups, strict=False))
    searches = {name: _search(item, data, own, options) for name, item in precursors.items()}
    aligner = Aligner(groups, options.member_dim)
    if searches and aligner.with_members is not None and all(item.member_dim is None for (item,) in own.values()):
        raise ValueError(
            "Only the Precursors have members. Select one, or pass a variable to forecast that has them too."
        )
    return Plan(aligner, sources, arrays, searches)


def _search(item: Precursors, data: Data, own: Mapping[str, list[Selection]], options: Options) -> RegionSearch:
    if not own:
        raise ValueError("A model of Precursors alone has nothing to forecast. List the variable that they are of too.")
    effect = own[item.of] if isinstance(item.of, str) and item.of in own else select(data, item.of, None, "of", options)
    if any(selection.lag for selection in (*effect, *select(data, item.field, None, "field", options))):
        raise ValueError(
            "Precursors takes no Lagged variable. Set its time_shift, or pass Lagged(Precursors(...), steps)."
        )
    return RegionSearch(effect, item.time_shift, item.alpha)
