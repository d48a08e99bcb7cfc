"""The tensor interface of the paper's appendix."""

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._checks import MOST_LISTED, listed, one_of, whole_number
from xkausal._runtime.blocks import Blocks
from xkausal._runtime.devices import own_state, resolve_device, solving_device
from xkausal._sampling import Sampling
from xkausal.koopman.eof import reduce_to_eofs
from xkausal.koopman.fit import CausalFit, fit_default, require_no_regressor
from xkausal.koopman.link import PROTOCOLS, Cells, Inputs
from xkausal.observables.base import Image, width
from xkausal.observables.encoders import learning_rate
from xkausal.observables.resolve import ObservablePair, as_observable
from xkausal.paper.autoencoders import Schedule, train_pairs
from xkausal.paper.conditional import Forecast, require_fixed_dictionary, ridge_forecast
from xkausal.paper.fit import PaperFit, require_paper_options, require_room_to_lift
from xkausal.regressors import Regressor, check_regressor


class Kausal:
    """The causal measure between two tensors, as in the paper's appendix. Results lie on the effect's device.

    Parameters
    ----------
    cause, effect : Tensor
        Shaped (channel, ..., time), without missing values.
    marginal_observable, joint_observable : Observable, nn.Module or str, optional
        ψ(E) and ψ(E, C). The default is 500 random Fourier features, and under ``"heldout"`` the default
        estimator's terms. Your own module may map (sample, channel, ...) to (sample, feature),
        or (channel, ..., time) to (feature, time).
    regressor : Regressor, optional
        ``PINV()`` under ``"paper"``. Under ``"heldout"``, only `forecast` takes one, and its default is ``Ridge()``.
    protocol : {"paper", "heldout"}
        ``"paper"`` is the published computation. It is differentiable, and fitted and scored on the
        same samples, so its Δ is no evidence of a link by itself. ``"heldout"`` is the accessor's
        default. Its `evaluate` trains learned observables itself, and is not differentiable. Its `forecast` takes
        only fixed ones.
    seed : int
        Draws the random features and the initial weights.
    device : str or torch.device
        ``"auto"`` takes CUDA, then MPS, then the CPU.

    Examples
    --------
    >>> import torch
    >>> from xkausal.koopman import Kausal
    >>> cause = torch.sin(torch.arange(200.0) ** 2)[None]
    >>> model = Kausal(cause, cause.roll(1), "identity", "identity")
    >>> round(float(model.evaluate(time_shift=1)), 1)
    0.5
    """

    @own_state()
    def __init__(
        self,
        cause: Tensor,
        effect: Tensor,
        marginal_observable: object = None,
        joint_observable: object = None,
        regressor: Regressor | None = None,
        *,
        protocol: str = "paper",
        seed: int = 0,
        device: str | torch.device = "auto",
    ) -> None:
        one_of("protocol", protocol, PROTOCOLS)
        check_regressor(regressor)
        self.cause, self.effect = _checked("cause", cause), _checked("effect", effect)
        if self.cause.shape[-1] != self.effect.shape[-1]:
            raise ValueError(
                f"cause has {self.cause.shape[-1]} time steps and effect has {self.effect.shape[-1]}. Time is "
                "the last axis: pass tensors shaped (channel, ..., time) over the same period."
            )
        self.regressor, self.protocol, self.seed = regressor, protocol, whole_number("seed", seed, 0)
        self.device = resolve_device(device)
        self._sampling = Sampling(np.arange(self.effect.shape[-1]))
        if joint_observable is marginal_observable:
            joint_observable = copy.deepcopy(joint_observable)
        self.marginal_observable, self.joint_observable = (
            as_observable("auto" if choice is None else choice) for choice in (marginal_observable, joint_observable)
        )
        self._images = [[Image.of(series.shape[:-1] or (1,))] for series in (self.effect, self.cause)]
        if protocol == "paper":
            # The user's own observables are bound now, and kept, so that `fit` and gradients reach them.
            require_room_to_lift(self._copies(), self._sampling.n_times, *map(width, self._images))
            self._pair.bind(self._images[0], self._images[0], self._images[1], self.seed)
            for observable in self._pair.both:
                observable.to(self.device)

    @property
    def _pair(self) -> ObservablePair:
        return ObservablePair(self.marginal_observable, self.joint_observable)

    def _copies(self) -> ObservablePair:
        return ObservablePair.of(self._pair.both, keeps_layers=True)

    def _matrices(self) -> tuple[Tensor, Tensor]:
        effect, cause = (
            x.reshape(-1, x.shape[-1]).T.to(solving_device(self.device)) for x in (self.effect, self.cause)
        )
        return effect.double(), cause.double()

    def _n_train(self, n_train: int | None, at_most: int) -> int:
        n_train = at_most if n_train is None else whole_number("n_train", n_train, 2)
        if n_train > at_most:
            raise ValueError(f"n_train={n_train} is too many of {self._sampling.n_times} steps: at most {at_most}.")
        return n_train

    @own_state()
    def fit(
        self,
        n_train: int | None = None,
        epochs: int | None = None,
        lr: float | None = None,
        batch_size: int | None = None,
        *,
        weight_decay: float = 1e-2,
    ) -> tuple[list[float], list[float]]:
        """Train learned observables, in place, to reconstruct the effect over the first `n_train` steps.

        The defaults are the whole record, the paper's epochs and learning rate, and full batches.

        Returns
        -------
        marginal_loss, joint_loss : list of float
            The loss by epoch. Empty for an observable that has nothing to learn.
        """
        if self.protocol != "paper":
            raise ValueError(
                "Under protocol='heldout', evaluate trains the observables itself, away from "
                "the samples that it scores. Leave out fit, and set epochs and lr on the observable."
            )
        n_train = self._n_train(n_train, self._sampling.n_times)
        schedule = Schedule(
            None if epochs is None else whole_number("epochs", epochs),
            None if lr is None else learning_rate(lr),
            None if batch_size is None else whole_number("batch_size", batch_size),
            weight_decay,
        )
        effect, cause = (values[:n_train] for values in self._matrices())
        marginal, joint = train_pairs([self._pair], effect, cause, effect.shape[1], schedule, self.seed, self.device)
        return marginal, joint

    def _require_samples(self, shifts: Sequence[int], n_lags: int, n_train: int | None = None) -> None:
        pairs = self._sampling.pairs(shifts[-1], self._pair.n_states(n_lags)).before(n_train)
        if not pairs.suffice(in_sample=self.protocol == "paper"):
            n_times = n_train or self._sampling.n_times
            raise ValueError(f"time_shift={shifts[-1]} leaves too few samples in {n_times} steps. Use a smaller one.")

    def _paper_fit(self, shifts: Sequence[int], n_train: int | None = None) -> PaperFit:
        require_paper_options(self._pair, shifts)
        self._require_samples(shifts, 1, n_train)
        effect, cause = self._matrices()
        return PaperFit(effect, cause, effect.shape[1], self._sampling, shifts, self._pair.both, self.regressor)

    def _inputs(self, n_train: int | None = None) -> tuple[Inputs, Inputs]:
        """The effect and the cause, as the held-out protocol reads them."""

        def inputs(values: Tensor, images: list[Image]) -> Inputs:
            weighted = Blocks([values.detach()]).map(torch.div, math.sqrt(values.shape[1]))
            eofs = reduce_to_eofs(weighted, values.shape, None, values.device, n_train)
            return Inputs(eofs, Cells(values, images).standardised() if self._pair.convolves else None)

        effect, cause = map(inputs, self._matrices(), self._images)
        return effect, cause

    def _default_fit(self, shifts: Sequence[int]) -> CausalFit:
        observables = self._copies()
        require_no_regressor(self.regressor)
        self._require_samples(shifts, constants.USUAL_LAGS)
        record = *self._inputs(), (), self._sampling, shifts
        return fit_default(*record, observables=observables, seeds=[self.seed], device=self.device)[0]

    def _ridge_forecast(self, n_train: int, shift: int) -> Forecast:
        require_fixed_dictionary(observables := self._copies())
        self._require_samples([shift], 1, n_train)
        record = *self._inputs(n_train), (), self._sampling, n_train, shift
        return ridge_forecast(*record, observables=observables, regressor=self.regressor, seed=self.seed)

    @own_state()
    def evaluate(self, time_shift: int | Sequence[int] = 1) -> Tensor:
        """Δ = marginal error − joint error, as a float64 scalar, or as a vector for a sequence of shifts.

        All the shifts in a sequence share one factorisation.
        """
        single = not isinstance(time_shift, Iterable) or getattr(time_shift, "ndim", 1) == 0
        asked = [whole_number("time_shift", shift, maximum=MOST_LISTED) for shift in listed("time_shift", time_shift)]
        if not asked:
            raise ValueError("time_shift is empty. Pass a positive integer, or a sequence of them.")
        shifts = sorted(set(asked))
        fit = self._paper_fit(shifts) if self.protocol == "paper" else self._default_fit(shifts)
        measures = fit.measure().to(solving_device(self.effect.device))
        return measures[0] if single else measures[[shifts.index(shift) for shift in asked]]

    @own_state()
    def forecast(self, n_train: int, time_shift: int = 1) -> tuple[Tensor, Tensor]:
        """The paper's conditional forecasts, from operators fitted on the first `n_train` steps.

        Each forecast is fed back as the identity observables. The other observables see the observed data.

        Returns
        -------
        marginal, joint : Tensor
            Forecasts of ``effect[..., n_train:]``.
        """
        n_train = self._n_train(n_train, self._sampling.n_times - 1)
        shift = whole_number("time_shift", time_shift)
        if self.protocol == "paper":
            (_, *rollouts), scale = self._paper_fit([shift], n_train).forecast(n_train, shift), 1.0
        else:
            (_, *rollouts), scale = self._ridge_forecast(n_train, shift), math.sqrt(width(self._images[0]))
        home = solving_device(self.effect.device)
        marginal, joint = ((x[:, 0].T * scale).reshape(*self.effect.shape[:-1], -1).to(home) for x in rollouts)
        return marginal, joint


def _checked(name: str, series: Tensor) -> Tensor:
    series = series if isinstance(series, Tensor) else torch.as_tensor(np.array(series))
    if series.ndim == 0 or series.numel() == 0 or series.is_complex():
        raise ValueError(f"{name} must be a real tensor shaped (channel, ..., time), not {tuple(series.shape)}.")
    if not series.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values. Drop those cells, or use the xarray accessor.")
    if (series == series[..., :1]).all():
        raise ValueError(f"{name} is constant along its last axis, which must be time.")
    return series
