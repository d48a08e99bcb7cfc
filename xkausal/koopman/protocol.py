"""One object for each protocol: its defaults, what it reads of a variable, and how it builds its models."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from xkausal._checks import one_of
from xkausal._runtime.devices import derive, resolve_device, solving_device, to_device
from xkausal._runtime.memory import machine_memory, require_memory
from xkausal._runtime.progress import Advance, silent
from xkausal._sampling import Sampling
from xkausal.koopman.crossfit import learn_terms
from xkausal.koopman.eof import EOFs, single_series
from xkausal.koopman.fit import FixedDesignModel
from xkausal.koopman.heldout import pairs_at, planned_terms
from xkausal.koopman.model import Cells, Inputs, Model, Question
from xkausal.koopman.settings import Settings
from xkausal.observables.base import Image, width
from xkausal.observables.networks import MOST_PIXELS
from xkausal.observables.resolve import MISUSED_MODEL, ObservablePair
from xkausal.paper.autoencoders import Schedule, train_pairs
from xkausal.paper.fit import PaperModel


class Protocol(ABC):
    name: str
    #: What ``surrogate="auto"`` means, where that is not chosen from the data.
    surrogate: str | None
    #: Whether a variable is weighted by area, scaled and reduced to EOFs, or its cells are used as they are.
    uses_eofs: bool
    #: Whether the marginal model sees several past states. With one, it can hold no path or same-step link fixed.
    has_lags: bool
    #: What ``detrend="auto"`` means where time is a calendar.
    detrends: bool

    @abstractmethod
    def check(self, settings: Settings, shifts: Sequence[int]) -> None:
        """Refuse what this protocol cannot do."""

    def inputs(self, settings: Settings, eofs: Callable[[], EOFs], fields: Callable[[bool], list[Cells]]) -> Inputs:
        """Ask a variable for no more than the models read of it. `fields` is told whether it may coarsen a grid."""
        cells = None
        if settings.observable.convolves or not self.uses_eofs:
            parts = fields(self.uses_eofs and settings.observable.coarsens)
            values = [part.values for part in parts]
            if self.uses_eofs:
                values = [((x - x.mean(0)) / x.var(0, correction=0).mean().sqrt()).detach().float() for x in values]
            cells = Cells(torch.cat(values, 1), [image for part in parts for image in part.images])
        return Inputs(eofs() if self.uses_eofs else None, cells)

    def series_inputs(self, settings: Settings, values: Tensor) -> Inputs:
        """For one (row, 1) series, or with a plain observable for a batch of them."""
        return self.inputs(settings, lambda: single_series(values), lambda _: [Cells(values, [Image.of([1])])])

    def build(
        self, settings: Settings, question: Question, n_ensemble: int = 1, advance: Advance = silent
    ) -> list[Model]:
        """One model for each member of the ensemble. The first is the one that no ensemble gives."""
        question = to_device(question, solving_device(settings.device))
        if n_ensemble > 1 and self.is_deterministic(settings):
            return self.build(settings, question) * n_ensemble
        seeds = [settings.seed, *(derive(settings.seed, "ensemble", i) for i in range(1, n_ensemble))]
        return self.models(settings, question, seeds, advance)

    @abstractmethod
    def models(self, settings: Settings, question: Question, seeds: Sequence[int], advance: Advance) -> list[Model]: ...

    @abstractmethod
    def has_enough(self, settings: Settings, sampling: Sampling, shift: int, n_train: int | None = None) -> bool: ...

    @abstractmethod
    def check_size(self, settings: Settings, n_rows: int, n_state: int, n_cause: int, ocean_share: float = 1) -> None:
        """Before the data is read, `ocean_share` gives the benefit of the doubt about how much of it is land."""

    def is_deterministic(self, settings: Settings) -> bool:
        return (
            self.uses_eofs
            and not settings.is_forecast
            and (settings.observable.is_plain or settings.observable.is_pretrained)
        )

    @abstractmethod
    def provenance(self, settings: Settings, sampling: Sampling, sizes: Sequence[int] | None) -> dict[str, Any]:
        """What ran. `sizes` counts the EOFs of the effect and of each given variable, where all tests share them."""


def _named(observable: ObservablePair) -> str:
    """For forecasts and the paper's protocol, which take ``"auto"`` as ``"rff"``."""
    return "rff" if observable.description == "auto" else observable.description


class HeldOut(Protocol):
    name, surrogate = "heldout", None
    uses_eofs = has_lags = detrends = True

    def check(self, settings: Settings, shifts: Sequence[int]) -> None:
        if settings.regressor is not None and not settings.is_forecast:
            raise ValueError(
                "regressor is for protocol='paper' and for conditional forecasts. The default estimator is least "
                "squares: leave regressor out, or pass protocol='paper'."
            )
        if settings.observable.learns and settings.is_forecast:
            raise ValueError(
                "Under protocol='heldout', a conditional forecast trains no network. Pass protocol='paper', or train "
                "one on other data with fit_koopman(observable='mlp') and pass that model as the observable of "
                "conditional_forecast."
            )

    def models(self, settings: Settings, question: Question, seeds: Sequence[int], advance: Advance) -> list[Model]:
        if not settings.observable.learns:
            return [FixedDesignModel(replace(settings, seed=seed), question) for seed in seeds]
        model = FixedDesignModel(settings, question)
        cells, device = question.cells() if settings.observable.convolves else None, resolve_device(settings.device)
        learned = learn_terms(
            settings.observable, model.fixed_terms, model.shifts, model.sampling, cells, seeds, device, advance
        )
        return [model.with_learned(terms) for terms in learned]

    def has_enough(self, settings: Settings, sampling: Sampling, shift: int, n_train: int | None = None) -> bool:
        """Whether the first `n_train` times can train, and cross-validate, the models at this shift."""
        pairs = pairs_at(settings, sampling, shift)
        return pairs.where(pairs.target_times < (n_train or sampling.n_times)).can_cross_validate()

    def check_size(self, settings: Settings, n_rows: int, n_state: int, n_cause: int, ocean_share: float = 1) -> None:
        if settings.observable.convolves:
            n_state, n_cause = (min(n, MOST_PIXELS) if settings.observable.coarsens else n for n in (n_state, n_cause))
            require_memory(
                32 * n_rows * (n_state + n_cause),
                f"A CNN on {n_state + n_cause:,} cells and {n_rows:,} samples",
                "Select smaller regions, coarsen the grid, or use observable='mlp'.",
            )

    def provenance(self, settings: Settings, sampling: Sampling, sizes: Sequence[int] | None) -> dict[str, Any]:
        terms = [{0: "no past", 1: "the last state"}.get(settings.n_lags, f"the last {settings.n_lags} states")]
        counts: Counter[str] = Counter()
        for block in planned_terms(settings, sampling, sizes or [1]):
            counts[block.name] += block.size
        terms += [f"{name} ({count})" if sizes else name for name, count in counts.items()]
        attrs = {
            "estimator": "ridge",
            "observable": _named(settings.observable),
            "regressor": repr(settings.regressor) if settings.regressor else "Ridge()",
            "n_modes": settings.n_modes or "auto",
            "n_lags": "auto" if settings.distributed_lags and settings.n_lags == Settings.n_lags else settings.n_lags,
            "marginal_design": ", ".join(terms),
        }
        if not settings.distributed_lags:
            return attrs
        observable, limit = settings.observable.description, sampling.most_terms(pairs_at(settings, sampling, 1))
        if sizes and 1 + sum(sizes) * settings.n_lags + counts.total() > limit:
            attrs["marginal_design"] = f"the first {limit} terms of: a constant, {attrs['marginal_design']}"
        nonlinear = {"auto": ["square", "saturation", "cause × effect"], "identity": [], "delay": ["delays"]}
        is_learned = settings.observable.learns or settings.observable.is_pretrained
        own = [*nonlinear["auto"], f"learned by {observable}"] if is_learned else nonlinear.get(observable)
        cause = ["linear", *([f"principal components of {observable}"] if own is None else own)]
        cause += ["cause × season"] if sampling.phases is not None else []
        return attrs | {
            "estimator": "fixed design",
            "observable": observable,
            "regressor": "least squares",
            "cause_terms": ", ".join(cause),
        }


class Paper(Protocol):
    name, surrogate = "paper", "shuffle"
    uses_eofs = has_lags = detrends = False

    def check(self, settings: Settings, shifts: Sequence[int]) -> None:
        if settings.observable.is_pretrained:
            raise ValueError(MISUSED_MODEL)
        if 0 in shifts:
            raise ValueError("protocol='paper' has no same-step link. Leave it out, or use time_shifts from 1.")

    def models(self, settings: Settings, question: Question, seeds: Sequence[int], advance: Advance) -> list[Model]:
        """On copies of the user's observables. Those of an ensemble train side by side."""
        assert question.effect.cells is not None
        (state, cause), effect = question.cells(), question.effect.cells.images
        self.check_size(settings, len(state.values), width(state.images), width(cause.images))
        pairs = [settings.observable.untrained_copy() for _ in seeds]
        for pair, seed in zip(pairs, seeds, strict=True):
            pair.bind(state.images, effect, cause.images, seed)
        rows = slice((question.n_train or question.sampling.n_times) * question.sampling.n_members)
        device = resolve_device(settings.device)
        states, causes = state.values[rows], cause.values[rows]
        train_pairs(pairs, states, causes, width(effect), Schedule(), settings.seed, device, advance)
        record = state.values, cause.values, width(effect), question.sampling, question.shifts
        return [PaperModel(*record, [x.to(states.device) for x in pair.both], settings.regressor) for pair in pairs]

    def provenance(self, settings: Settings, sampling: Sampling, sizes: Sequence[int] | None) -> dict[str, Any]:
        regressor = repr(settings.regressor) if settings.regressor else "PINV()"
        return {"estimator": "paper", "observable": _named(settings.observable), "regressor": regressor}

    def has_enough(self, settings: Settings, sampling: Sampling, shift: int, n_train: int | None = None) -> bool:
        pairs = sampling.pairs(shift, 1 + settings.observable.n_delays)
        return int((pairs.target_times < (n_train or sampling.n_times)).sum()) > 1

    def check_size(self, settings: Settings, n_rows: int, n_state: int, n_cause: int, ocean_share: float = 1) -> None:
        joint, n_cells = settings.observable.joint, n_state + n_cause
        if 32 * n_rows * (ocean_share * n_state + joint.count_features(int(ocean_share * n_cells))) > machine_memory():
            n_features = n_state + joint.count_features(n_cells)
            require_memory(
                32 * n_rows * n_features,
                f"Lifting {n_cells:,} cells to {n_features:,} features for {n_rows:,} samples",
                "Select smaller regions, choose a smaller dictionary, or use protocol='heldout', which reduces "
                "each field to its leading EOFs first.",
            )


def protocol_named(name: str) -> Protocol:
    protocols = {protocol.name: protocol for protocol in (HeldOut(), Paper())}
    one_of("protocol", name, protocols)
    return protocols[name]
