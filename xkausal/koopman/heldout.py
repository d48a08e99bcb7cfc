"""What tests, responses and forecasts share: the EOFs, the dictionaries, and which rows each shift reads."""

from collections.abc import Sequence

from torch import Tensor

from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, take
from xkausal.koopman.model import Model, Question
from xkausal.koopman.pretrained import PretrainedFeatures
from xkausal.koopman.settings import Settings
from xkausal.observables.base import Observable
from xkausal.observables.terms import TermBlock, make_terms, plan_terms


def pairs_at(settings: Settings, sampling: Sampling, shift: int) -> Pairs:
    n_lags = max(settings.n_lags, 1 + settings.observable.n_delays)
    if settings.direct or shift == 0:
        # The effect is seen up to the step before the target, wherever the cause lies.
        shift, n_lags = 1, n_lags + max(shift - 1, 0)
    return sampling.pairs(shift, n_lags)


def planned_terms(settings: Settings, sampling: Sampling, sizes: Sequence[int]) -> list[TermBlock]:
    """What the design adds to the recent states, sized by the times that are scored."""
    if not settings.distributed_lags:
        return []
    plan = plan_terms(sizes, sampling, settings.n_lags)
    return [block for block in plan if block.is_calendar] if settings.is_chosen else plan


class HeldOutModel(Model):
    """EOFs are (row, EOF). The default estimator also takes a batch of them, (test, row, EOF)."""

    def __init__(self, settings: Settings, question: Question) -> None:
        super().__init__()
        effect, cause, *given = (item.eofs for item in (question.effect, question.cause, *question.given) if item.eofs)
        self.effect, self.cause, self.sampling, self.shifts = effect, cause.inputs, question.sampling, question.shifts
        self.state = join([eofs.inputs.mT for eofs in (effect, *given)]).mT
        self.settings, self.device = settings, self.cause.device
        self.conditions, self.products = question.conditions, question.products
        self.n_fit_times = question.n_train or self.sampling.n_times

        self.sizes = sizes = [eofs.inputs.shape[-1] for eofs in (effect, *given)]
        observable, (n_rows, n_cause) = settings.observable, self.cause.shape[-2:]
        self.n_cause_lags, n_lags = observable.joint.n_delays + 1, max(settings.n_lags, 1 + observable.n_delays)
        n_train = self.n_fit_times * self.sampling.n_members if settings.is_forecast else None
        dictionary = observable.dictionary(sizes, n_cause, n_lags, n_rows, settings.seed, n_train=n_train)
        # Δ at any shift also needs the regression at shift 1.
        shifts = {1, *self.shifts}
        self.dictionaries: dict[int, Observable]
        if isinstance(dictionary, PretrainedFeatures):
            roles = [item.pretrained for item in (question.effect, *question.given, question.cause)]
            features = dictionary.reading(roles, self.cause)
            self.dictionaries = {shift: features.at(pairs_at(settings, self.sampling, shift).shift) for shift in shifts}
        else:
            self.dictionaries = dict.fromkeys(shifts, dictionary.to(self.device))

    def pairs(self, shift: int) -> Pairs:
        return pairs_at(self.settings, self.sampling, shift)

    def history(self, shift: int, pairs: Pairs) -> list[Tensor]:
        """The recent states, newest first, each (..., feature, sample)."""
        state = self.dictionaries[shift].extend_records(self.state, self.cause)[0].mT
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

    def distributed_lags(self, pairs: Pairs) -> list[Tensor]:
        """The `planned_terms` at these pairs: the drift, and then the others in order of need."""
        if "terms" not in self.cache:
            plan = planned_terms(self.settings, self.sampling, self.sizes)
            blocks = make_terms(plan, self.state.mT.split(self.sizes, dim=-2), self.sampling)
            self.cache["terms"] = [*blocks[:1], join(blocks[1:])] if blocks[1:] else blocks
        rows = pairs.rows()
        return [take(block, rows) for block in self.cache["terms"]]
