"""The published protocol: [E, ψ(E)] against [E, ψ(E, C)], fitted and scored on the same samples."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import warn
from xkausal._runtime.devices import DeviceChoice, batch_size, resolve_device, solving_device, to_device
from xkausal._runtime.memory import machine_memory, require_memory
from xkausal._runtime.progress import Advance, silent
from xkausal._sampling import Pairs, Sampling
from xkausal.koopman.link import Inputs, LinkFit, Scores, known_cells
from xkausal.koopman.surrogates import Surrogates
from xkausal.observables.base import Observable, width
from xkausal.observables.resolve import MISUSED_MODEL, ObservablePair
from xkausal.paper import leastsquares
from xkausal.paper.autoencoders import Schedule, train_pairs
from xkausal.paper.conditional import Forecast, conditional_roll_out
from xkausal.regressors import DMD, PINV, Regressor, Ridge

# With more shifts than this, one QR for all of them beats a Cholesky factorisation for each.
_MAX_CHOLESKY_SHIFTS = 16
# With fewer features, the full factorisation is cheap enough, and keeps a few more digits.
_MIN_TRIANGLE_FEATURES = 128
# An error below this share of the variance is of the size of float32 rounding in the data.
_EXACT_FIT = 1e-12
# About where the published float32 pseudo-inverse stops. Weaker directions only amplify noise out of sample.
_FORECAST_RCOND = 1e-4


def _fades_into_rounding(design: Tensor) -> bool:
    """Whether a design is nearly singular, and not just of lower rank or in mixed units."""
    values = torch.linalg.svdvals(design / design.norm(dim=0).clamp_min(1e-300))
    return bool(((values < 1e-7 * values[0]) & (values > 1e-13 * values[0])).any())


class PaperFit(LinkFit):
    """`state` is (row, cell): the effect's `n_effect` cells, then those of any given variables."""

    def __init__(
        self,
        state: Tensor,
        cause: Tensor,
        n_effect: int,
        sampling: Sampling,
        shifts: Sequence[int],
        observables: Sequence[Observable],
        regressor: Regressor | None = None,
    ) -> None:
        super().__init__()
        self.state, self.cause, self.n_effect = state, cause, n_effect
        self.sampling, self.shifts, self.device = sampling, shifts, state.device
        self.observables, self.regressor = list(observables), regressor or PINV()
        self.n_lags = 1 + max(observable.n_delays for observable in observables)
        self.pairs = [sampling.pairs(shift, self.n_lags) for shift in shifts]

    def _rows(self, pairs: Pairs, offset: int = 0) -> Tensor:
        return torch.as_tensor(pairs.rows(offset), device=self.device)

    def _design(self, state: Tensor, cause: Tensor | None = None) -> Tensor:
        observable = self.observables[cause is not None]
        inputs = state if cause is None else torch.cat([state, cause], dim=-1)
        if observable.n_delays:
            by_member = inputs.unflatten(-2, (-1, self.sampling.n_members)).transpose(-3, -2)
            return torch.cat([state, observable.lift(by_member).transpose(-3, -2).flatten(-3, -2)], dim=-1)
        return torch.cat([state, observable.lift(inputs)], dim=-1)

    def _targets(self, state: Tensor, pairs: Pairs) -> Tensor:
        return state[..., self._rows(pairs, pairs.shift), : self.n_effect]

    def _residuals(self, design: Tensor, state: Tensor) -> Iterator[Tensor]:
        if self.regressor == PINV():
            row_sets = [pairs.rows() for pairs in self.pairs]
            return leastsquares.residuals(design, row_sets, lambda i: self._targets(state, self.pairs[i]))
        return (
            self.regressor.residuals(design[self._rows(pairs)], self._targets(state, pairs)) for pairs in self.pairs
        )

    def _errors(self, design: Tensor, state: Tensor) -> Tensor:
        return torch.stack([residuals.square().mean() for residuals in self._residuals(design, state)])

    def _designs(self) -> tuple[Tensor, Tensor]:
        marginal, joint = self._design(self.state), self._design(self.state, self.cause)
        if not (marginal.isfinite().all() and joint.isfinite().all()):
            raise ValueError(
                "The observables gave values that are not finite. protocol='paper' does not scale its "
                "input: divide each variable by its standard deviation, or use protocol='heldout'."
            )
        return marginal, joint

    def _warn_if_interpolating(self, n_features: int, marginal_error: float) -> None:
        if isinstance(self.regressor, DMD):
            n_features = min(n_features, self.regressor.svd_rank or n_features)
        crowded = [pairs for pairs in self.pairs if len(pairs) <= n_features]
        if crowded and not isinstance(self.regressor, Ridge):
            warn(
                f"From time shift {crowded[0].shift} on, protocol='paper' fits {n_features:,} features to "
                f"{len(crowded[0]):,} samples or fewer, so it interpolates and Δ is rounding error. Use "
                "protocol='heldout', or fewer features."
            )
        elif marginal_error < _EXACT_FIT * float(self.state[:, : self.n_effect].detach().var(0).mean()):
            warn(
                "Under protocol='paper' the marginal model already interpolates the effect, as it can any one "
                "smooth trajectory, so Δ is rounding error. Use protocol='heldout', or fewer features."
            )

    @torch.no_grad()
    def scores(self) -> Iterator[Scores]:
        designs = self._designs()
        largest = 0.0
        streams = [self._residuals(design, self.state) for design in designs]
        for pairs, *residuals in zip(self.pairs, *streams, strict=True):
            marginal, joint = (values.square().mean(1) for values in residuals)
            scores = Scores.of(pairs, marginal, marginal - joint, (residuals[0] - residuals[1]).square().mean(1))
            largest = max(largest, scores.marginal.mean())
            yield scores
        self._warn_if_interpolating(max(design.shape[1] for design in designs), largest)

    def measure(self) -> Tensor:
        """Δ at each shift, differentiable in the inputs and the observables."""
        marginal, joint = self._designs()
        with torch.no_grad():
            errors = self._errors(marginal, self.state)
            value = errors - self._errors(joint, self.state)
        self._warn_if_interpolating(max(marginal.shape[1], joint.shape[1]), float(errors.max()))
        if not (marginal.requires_grad or joint.requires_grad):
            return value

        def error(design: Tensor, pairs: Pairs) -> Tensor:
            targets = self._targets(self.state, pairs)
            return self.regressor.residuals(design[self._rows(pairs)], targets).square().mean()

        slope = torch.stack([error(marginal, pairs) - error(joint, pairs) for pairs in self.pairs])
        return value + (slope - slope.detach())

    @torch.no_grad()
    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        drawn = surrogates.draw(indices, self.device)
        n_rows, n_inputs = len(self.state), self.state.shape[1] + self.cause.shape[1]
        n_features = self.state.shape[1] + self.observables[1].count_features(n_inputs)
        if surrogates.kind == "shuffle":
            on_host = surrogates.rows(indices, torch.device("cpu"), "effect")
            orders = on_host.to(self.device)
            marginal = torch.stack([self._shuffled_marginal_errors(order) for order in on_host.numpy()])
        else:
            orders = torch.arange(n_rows, device=self.device).expand(len(indices), -1)
            if "errors" not in self.cache:
                self.cache["errors"] = self._errors(self._design(self.state), self.state)
            marginal = self.cache["errors"]
        size = batch_size(8 * n_rows * n_features, self.device)
        joint = []
        for order, draws in zip(orders.split(size), drawn.split(size), strict=True):
            states = self.state[order]
            joint.append(self._batch_errors(self._design(states, surrogates.apply(self.cause, draws)), states))
        return marginal - torch.cat(joint)

    def _shuffled_marginal_errors(self, order: np.ndarray) -> Tensor:
        """Shuffling only reorders the marginal design's rows, so its factorisation is reused."""
        state = self.state[torch.as_tensor(order, device=self.device)]
        row_sets = [order[pairs.rows()] for pairs in self.pairs]
        if self.n_lags > 1 or self.regressor != PINV() or not leastsquares.is_cheap_chain(row_sets, len(order), 0):
            return self._errors(self._design(state), state)
        if "projector" not in self.cache:
            self.cache["projector"] = leastsquares.Projector(self._design(self.state))
        residuals = self.cache["projector"].residuals(row_sets, lambda i: self._targets(state, self.pairs[i]))
        return torch.stack([values.square().mean() for values in residuals])

    def _batch_errors(self, designs: Tensor, states: Tensor) -> Tensor:
        """By the cheapest route that each design's conditioning allows."""
        n_rows, n_features = designs.shape[1:]
        row_sets = [pairs.rows() for pairs in self.pairs]
        if self.regressor != PINV() or len(row_sets) > _MAX_CHOLESKY_SHIFTS or min(map(len, row_sets)) <= n_features:
            return torch.stack([self._errors(design, state) for design, state in zip(designs, states, strict=True)])
        if "rows" not in self.cache:
            left_out = [np.setdiff1d(np.arange(n_rows), rows) for rows in row_sets]
            self.cache["rows"] = [
                [torch.as_tensor(rows, device=self.device) for rows in sets]
                for sets in (row_sets, left_out, [pairs.rows(pairs.shift) for pairs in self.pairs])
            ]
        kept, dropped, later = self.cache["rows"]
        targets = [states[:, rows, : self.n_effect] for rows in later]
        errors = designs.new_empty(len(designs), len(row_sets))
        to_redo: Sequence[int] = range(len(designs))
        if not self.cache.get("ill_conditioned"):
            errors, trusted = leastsquares.errors_by_cholesky(designs, kept, dropped, targets)
            to_redo = [] if trusted.is_meta else (~trusted).nonzero().flatten().tolist()
            self.cache["ill_conditioned"] = len(to_redo) == len(designs)
        wide = n_features > _MIN_TRIANGLE_FEATURES and leastsquares.is_cheap_chain(row_sets, n_rows, n_features)
        for i in to_redo:
            if wide:
                errors[i] = leastsquares.errors_by_triangle(designs[i], row_sets, [values[i] for values in targets])
            else:
                errors[i] = self._errors(designs[i], states[i])
        return errors

    @torch.no_grad()
    def forecast(self, n_train: int, shift: int) -> Forecast:
        """Fit on the first `n_train` times, and roll both models out over the rest."""
        pairs = self.sampling.pairs(shift, self.n_lags)
        later = pairs.target_times >= n_train
        training, test = pairs.where(~later), pairs.where(later)
        rollouts = []
        for design in self._designs():
            seen, regressor = design[self._rows(training)], self.regressor
            if regressor == PINV() and _fades_into_rounding(seen):
                regressor = PINV(rcond=_FORECAST_RCOND)
            operator = regressor.solve(seen, self._targets(self.state, training))
            one_step, effect = design[self._rows(test)] @ operator, self.state[:, : self.n_effect]
            rollouts.append(conditional_roll_out(one_step, effect, operator[: self.n_effect], test))
        if not all(bool((rollout.abs() < 1e3 * self.state.abs().max()).all()) for rollout in rollouts):
            warn(
                "The forecast diverges: the fitted operator is unstable outside its training data. Use "
                "regressor=Ridge(), fewer features, or protocol='heldout'."
            )
        return Forecast(test.target_times, *rollouts)


def fit_paper(
    effect: Inputs,
    cause: Inputs,
    given: Sequence[Inputs],
    sampling: Sampling,
    shifts: Sequence[int],
    *,
    observables: ObservablePair,
    seeds: Sequence[int],
    device: DeviceChoice,
    advance: Advance = silent,
    regressor: Regressor | None = None,
    n_train: int | None = None,
) -> list[PaperFit]:
    """As `fit_default`, on copies of the user's observables. They train side by side, on `n_train` times or all."""
    assert effect.cells is not None
    own, (state, others) = effect.cells.images, to_device(known_cells(effect, cause, given), solving_device(device))
    require_room_to_lift(observables, len(state.values), width(state.images), width(others.images))
    pairs = [observables.untrained_copy() for _ in seeds]
    for pair, seed in zip(pairs, seeds, strict=True):
        pair.bind(state.images, own, others.images, seed)
    states, causes = (cells.values[: n_train and n_train * sampling.n_members] for cells in (state, others))
    train_pairs(pairs, states, causes, width(own), Schedule(), seeds[0], resolve_device(device), advance)
    record = state.values, others.values, width(own), sampling, shifts
    return [PaperFit(*record, [item.to(states.device) for item in pair.both], regressor) for pair in pairs]


def require_paper_options(observables: ObservablePair, shifts: Sequence[int]) -> None:
    """Refuse what the paper's protocol cannot do."""
    if observables.is_pretrained:
        raise ValueError(MISUSED_MODEL)
    if 0 in shifts:
        raise ValueError("protocol='paper' has no same-step link. Leave it out, or use time_shifts from 1.")


def require_room_to_lift(
    observables: ObservablePair, n_rows: int, n_state: int, n_cause: int, ocean_share: float = 1
) -> None:
    """Before the data is read, `ocean_share` gives the benefit of the doubt about how much of it is land."""
    joint, n_cells = observables.joint, n_state + n_cause
    if 32 * n_rows * (ocean_share * n_state + joint.count_features(int(ocean_share * n_cells))) > machine_memory():
        n_features = n_state + joint.count_features(n_cells)
        require_memory(
            32 * n_rows * n_features,
            f"Lifting {n_cells:,} cells to {n_features:,} features for {n_rows:,} samples",
            "Select smaller regions, choose a smaller dictionary, or use protocol='heldout', which reduces "
            "each field to its leading EOFs first.",
        )
