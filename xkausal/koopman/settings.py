"""The choices that define the models, whatever the data and the interface."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from xkausal._runtime.devices import DeviceChoice
from xkausal.observables import CNNFeatures, IdentityFeatures
from xkausal.observables.base import Learned
from xkausal.observables.custom import is_trainable
from xkausal.observables.prescribed import DefaultFeatures
from xkausal.observables.resolve import Pair, PretrainedFeatures, fresh_pair
from xkausal.regressors import Regressor


@dataclass(frozen=True, kw_only=True)
class Settings:
    observable: object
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
    #: Whether a network keeps its sigmoid layers even if the user gave no sizes, as in `Kausal`.
    keeps_layers: bool = False

    @cached_property
    def templates(self) -> Pair:
        return fresh_pair(self.observable)

    @property
    def learns(self) -> bool:
        return any(map(is_trainable, self.templates))

    @property
    def chooses_networks(self) -> bool:
        """Whether cross-fitting takes the small networks of `observables.networks`."""
        return not self.keeps_layers and all(isinstance(item, Learned) and not item.is_sized for item in self.templates)

    @property
    def pretrained(self) -> PretrainedFeatures | None:
        return self.templates[0] if isinstance(self.templates[0], PretrainedFeatures) else None

    @property
    def convolves(self) -> bool:
        return any(isinstance(item, CNNFeatures) for item in self.templates)

    @property
    def coarsens(self) -> bool:
        """Whether a CNN reads a large grid in blocks of cells."""
        return self.learns and self.chooses_networks

    @property
    def is_plain(self) -> bool:
        """Whether the observable is ``"auto"`` or ``"identity"``, which have few features and draw none."""
        return {type(item) for item in self.templates} in ({DefaultFeatures}, {IdentityFeatures})

    @property
    def n_delays(self) -> int:
        return max(item.n_delays for item in self.templates)

    def for_forecast(self) -> Settings:
        """One state, as in the paper: an earlier one would come from the observations, and give the answer away."""
        return replace(self, n_lags=1, distributed_lags=False, is_forecast=True)
