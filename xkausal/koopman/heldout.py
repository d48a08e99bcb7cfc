"""What the default and ridge estimators share: the EOFs, the dictionaries, and which rows each shift reads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import resolve_device, to_device
from xkausal._runtime.memory import require_memory
from xkausal._runtime.progress import Advance, silent
from xkausal._runtime.seeds import derive
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, take
from xkausal.koopman.encoders import MIN_TRAINING_SAMPLES, TRAINING_SHARE, train_encoders
from xkausal.koopman.learning.frozen import Frozen
from xkausal.koopman.model import Cells, Model, Question
from xkausal.koopman.settings import Settings
from xkausal.observables.base import Image, Learned
from xkausal.observables.dictionaries import DefaultDictionary, Dictionary, prescribe
from xkausal.observables.prescribed import RecordSizedFourierFeatures
from xkausal.observables.resolve import fresh_pair
from xkausal.observables.terms import Block, make_terms, plan_terms

# A model keeps its fits at this many shifts, and redoes the others when they are needed.
MAX_CACHED_SHIFTS = 64


def pairs_at(settings: Settings, sampling: Sampling, shift: int) -> Pairs:
    n_lags = max(settings.n_lags, 1 + settings.n_delays)
    if settings.direct or shift == 0:
        # The effect is seen up to the step before the target, wherever the cause lies.
        shift, n_lags = 1, n_lags + max(shift - 1, 0)
    return replace(sampling.pairs(shift, n_lags), taper=constants.CHOSEN_TAPER if settings.is_chosen else None)


def first_scored_time(settings: Settings, n_fit_times: int) -> int:
    """Times before this train the observables."""
    return int(TRAINING_SHARE * n_fit_times) if settings.sets_aside else 0


def has_enough_samples(settings: Settings, sampling: Sampling, shift: int, n_fit_times: int) -> bool:
    """Whether the first `n_fit_times` times can train, and cross-validate, the models at this shift."""
    pairs, first_time = pairs_at(settings, sampling, shift), first_scored_time(settings, n_fit_times)
    if settings.sets_aside and len(pairs.where(pairs.target_times < first_time)) < MIN_TRAINING_SAMPLES:
        return False
    return pairs.where((pairs.times >= first_time) & (pairs.target_times < n_fit_times)).can_cross_validate()


def surrogate_times(settings: Settings, sampling: Sampling) -> np.ndarray:
    """The times that may be predicted. The default estimator's surrogates rearrange these."""
    times = np.arange(first_scored_time(settings, sampling.n_times), sampling.n_times)
    return times if sampling.is_target is None else times[sampling.is_target[times].any(1)]


def planned_terms(settings: Settings, sampling: Sampling, sizes: Sequence[int]) -> list[Block]:
    """What ``n_lags="auto"`` adds to the recent states, sized by the times that are scored."""
    if not settings.distributed_lags:
        return []
    is_scored = np.arange(sampling.n_times)[:, None] >= first_scored_time(settings, sampling.n_times)
    is_scored = is_scored if sampling.is_target is None else is_scored & sampling.is_target
    plan = plan_terms(sizes, replace(sampling, is_target=is_scored), settings.n_lags)
    return [block for block in plan if block.is_calendar] if settings.is_chosen else plan


class HeldOutModel(Model):
    """EOFs are (row, EOF). The default estimator also takes a batch of them, (test, row, EOF)."""

    #: Whether ``"auto"`` means the default's terms, and not ``"rff"``.
    has_default_dictionary = False

    def __init__(self, settings: Settings, question: Question, advance: Advance = silent) -> None:
        super().__init__()
        effect, cause, *given = (item.eofs for item in (question.effect, question.cause, *question.given) if item.eofs)
        self.effect, self.cause, self.sampling, self.shifts = effect, cause.inputs, question.sampling, question.shifts
        self.state = join([eofs.inputs.mT for eofs in (effect, *given)]).mT
        self.settings, self.device = settings, self.cause.device
        self.conditions, self.products = question.conditions, question.products
        self.n_fit_times = question.n_train or self.sampling.n_times

        self.sizes = sizes = [eofs.inputs.shape[-1] for eofs in (effect, *given)]
        n_state, n_both = sum(sizes), sum(sizes) + self.cause.shape[-1]
        probes = fresh_pair(settings.observable)
        for probe, size in zip(probes, (n_state, n_both), strict=True):
            probe.bind([Image.of([size])], None, settings.seed)
        self.n_cause_lags = probes[1].n_delays + 1
        self.n_features = 64 if isinstance(probes[1], RecordSizedFourierFeatures) else probes[1].count_features(n_both)
        require_memory(
            8 * self.n_features * (100 * self.n_features + 4 * self.cause.shape[-2]),
            f"A dictionary of {self.n_features:,} features",
            "Lower the degree or the number of features, or n_modes.",
        )

        self.dictionaries: dict[int, Dictionary] = {}
        if settings.cross_fits:
            self.dictionaries = dict.fromkeys(self.shifts, DefaultDictionary())
        elif settings.pretrained:
            operator = to_device(settings.pretrained.operator, self.device)
            frozen = Frozen.of(operator, question)
            self.dictionaries = {
                shift: frozen.at(pairs_at(settings, self.sampling, shift).shift) for shift in self.shifts
            }
        elif settings.learns:
            for shift in self.shifts:
                self.dictionaries[shift] = self._train(shift, question.cells() if settings.convolves else None)
                advance(1 / len(self.shifts))
        else:
            n_rows, n_lags = self.n_fit_times * self.sampling.n_members, max(settings.n_lags, 1 + settings.n_delays)
            fixed = prescribe(
                probes,
                sizes,
                self.cause.shape[-1],
                n_lags,
                n_rows,
                settings.seed,
                self.device,
                self.has_default_dictionary,
            )
            self.dictionaries = dict.fromkeys(self.shifts, fixed)

    def _train(self, shift: int, cells: tuple[Cells, Cells] | None) -> Dictionary:
        settings, pairs = self.settings, pairs_at(self.settings, self.sampling, shift)
        first_time = first_scored_time(settings, self.n_fit_times)
        pairs = pairs.where(pairs.target_times < first_time)
        history = [self.rows(pairs, -lag) for lag in range(pairs.n_lags)]
        targets = self.effect.scores[self.rows(pairs, pairs.shift)]
        cause_rows = self.rows(pairs, pairs.shift - shift)
        own_seeds = [item.seed if isinstance(item, Learned) else None for item in settings.templates]
        seeds = [derive(settings.seed if seed is None else seed, shift) for seed in own_seeds]
        samples = (self.state, self.cause, targets, history, cause_rows, cells)
        return train_encoders(settings.templates, *samples, first_time, seeds, resolve_device(settings.device))

    def rows(self, pairs: Pairs, offset: int) -> Tensor:
        return torch.as_tensor(pairs.rows(offset), device=self.device)

    def pairs(self, shift: int) -> Pairs:
        pairs = pairs_at(self.settings, self.sampling, shift)
        return pairs.where(pairs.times >= self.dictionaries[shift].first_time)

    def history(self, shift: int, pairs: Pairs, order: Tensor | slice = slice(None)) -> list[Tensor]:
        """The recent states, newest first, each (..., feature, sample). `order` shuffles the record first."""
        state = self.dictionaries[shift].extend(self.state, self.cause)[0][..., order, :].mT
        return [take(state, pairs.rows(-lag)) for lag in range(pairs.n_lags)]

    def recent(self, shift: int, pairs: Pairs, history: Sequence[Tensor]) -> list[Tensor]:
        """The linear terms that the marginal model always holds."""
        blocks = [lagged[..., : sum(self.sizes), :] for lagged in history]
        if shift == 0:
            blocks.insert(0, self.state.mT[..., self.sizes[0] :, self.rows(pairs, 1)])
            blocks += [self.cause.mT[..., self.rows(pairs, -lag)] for lag in range(pairs.n_lags)]
        if self.conditions is not None:
            blocks.insert(1, self.conditions[..., self.rows(pairs, pairs.shift)])
        return [block for block in blocks if block.shape[-2]]

    def distributed_lags(self, pairs: Pairs, order: Tensor | None = None) -> list[Tensor]:
        """The `planned_terms` at these pairs, in order of need. `order` shuffles the record first."""
        if order is not None or (blocks := self.cache.get("terms")) is None:
            state = self.state if order is None else self.state[order]
            plan = planned_terms(self.settings, self.sampling, self.sizes)
            blocks = make_terms(plan, state.mT.split(self.sizes, dim=-2), self.sampling)
            if order is None:
                self.cache["terms"] = blocks
        rows = pairs.rows()
        return [take(block, rows) for block in blocks]
