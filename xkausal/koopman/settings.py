"""The choices that define the models, whatever the data and the interface."""

from __future__ import annotations

from dataclasses import dataclass, replace

from xkausal._runtime.devices import DeviceChoice
from xkausal.observables.resolve import ObservablePair
from xkausal.regressors import Regressor


@dataclass(frozen=True, kw_only=True)
class Settings:
    observable: ObservablePair
    #: For forecasts and the paper's protocol. None is their own.
    regressor: Regressor | None = None
    n_lags: int = 2
    #: Whether distributed lags, the season and drift are held fixed too. A measure or a test always holds them.
    distributed_lags: bool = True
    #: None chooses from the field and the record.
    n_modes: int | None = None
    seed: int = 0
    device: DeviceChoice = "cpu"
    #: Whether the effect and the given variables are seen right up to the step before the target.
    direct: bool = False
    #: Whether a graph's search has chosen the design: `Question.conditions` take the place of the distributed lags.
    is_chosen: bool = False
    #: Whether the cause has the default's nonlinear and seasonal terms. They cost power where a search finds none.
    has_curves: bool = True
    #: Whether the models serve a conditional forecast.
    is_forecast: bool = False
    #: Whether a response holds a line fixed even without distributed lags, for a trend that the members share.
    holds_line: bool = False
    #: Whether a response holds the slow cosines fixed whatever the data shows.
    holds_drift: bool = False

    def for_forecast(self) -> Settings:
        """One state, as in the paper: an earlier one would come from the observations, and give the answer away."""
        return replace(self, n_lags=1, distributed_lags=False, is_forecast=True)
