"""The default's terms, as docs/design.md lists them. Tensors are (..., series, row).

A variable that merely responds to the effect remembers the effect's past, and gets the credit for whatever of that
past the marginal model lacks. So the model holds distributed lags, the season, drift and powers. Which of them
depends on the size of the record alone, never on its values.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._sampling import Sampling
from xkausal._tensors import join, take

_TIMES_PER_CONTROL_SPAN = 15


def cycles(sampling: Sampling, harmonics: Sequence[int] = (1,)) -> np.ndarray:
    """The cosine and sine of the time of year, and of the time of day where there is one: (term, row)."""
    phases = np.empty(0) if sampling.phases is None else sampling.phases
    terms = [wave(harmonic * phase) for harmonic in harmonics for phase in phases for wave in (np.cos, np.sin)]
    # Rounded, or sin(π) would be scaled up to a term of noise.
    return np.reshape(terms, (-1, sampling.n_times)).round(12).repeat(sampling.n_members, axis=1)


def drift(steps: np.ndarray, count: int) -> np.ndarray:
    """A line, and then cosines of 2, 3, ... half waves over these times: (term, time)."""
    place = (steps - steps[0] + 0.5) / (steps[-1] - steps[0] + 1)
    return np.vstack([place - 0.5, np.cos(np.pi * np.arange(2, 1 + count)[:, None] * place)])


def leading(eofs: Tensor) -> Tensor:
    """The first few, scaled together to a mean square of 1. Gradients treat the scale as fixed."""
    few = eofs[..., : constants.N_LEADING, :]
    return few / few.detach().square().mean((-2, -1), keepdim=True).sqrt().clamp_min(1e-150)


def bounded(series: Tensor) -> Tensor:
    return constants.BOUND * (series / constants.BOUND).tanh()


def products(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-2) * second.unsqueeze(-3)).flatten(-3, -2)


def monomials(states: Tensor, degrees: Sequence[int], involving_from: int = 0) -> Tensor:
    """Monomials (..., feature) that hold at least one channel at or after `involving_from`."""
    blocks = [states[..., :0]]
    for degree in degrees:
        terms = itertools.combinations_with_replacement(range(states.shape[-1]), degree)
        factors = torch.tensor([term for term in terms if term[-1] >= involving_from], device=states.device)
        block = states[..., factors[:, 0]]
        for column in range(1, degree):
            block = block * states[..., factors[:, column]]
        blocks.append(block)
    return torch.cat(blocks, dim=-1)


def cause_terms(cause: Tensor, effect: Tensor) -> list[Tensor]:
    """Every term costs power, so there are three kinds: the square, a saturation, and the product with the effect."""
    few = leading(cause)
    return [few.square(), (constants.STEEPNESS * few).tanh(), bounded(few) * leading(effect[..., :1, :]).tanh()]


class Past:
    """Series on a regular axis. Before the record they are zero, their mean, and a straight line bridges each gap."""

    def __init__(self, series: Tensor, sampling: Sampling) -> None:
        # Gaps are shortened to half the record, so that a huge one does not fill the memory.
        self.places = np.append(0, np.cumsum(np.minimum(np.diff(sampling.steps), max(1, sampling.n_times // 2))))
        self.values = series.unflatten(-1, (sampling.n_times, -1)).mT
        if self.places[-1] >= len(self.places):
            position = np.interp(np.arange(self.places[-1] + 1), self.places, np.arange(len(self.places)))
            before, after = (take(self.values, side(position).astype(int)) for side in (np.floor, np.ceil))
            self.values = before.lerp(after, series.new_tensor(position % 1))
        self.length = next_fast_len(2 * self.values.shape[-1], real=True)

    def _rows(self, values: Tensor) -> Tensor:
        return take(values, self.places).mT.flatten(-2)

    def lagged(self, lag: int) -> Tensor:
        return self._rows(nn.functional.pad(self.values, (lag, 0)))

    def at(self, layout: np.ndarray, rows: np.ndarray) -> Tensor:
        """For each (lag, series) of the `layout`, its values at these rows."""
        padded = nn.functional.pad(self.values, (reach := layout[:, 0].max(), 0))
        times, members = np.divmod(rows, self.values.shape[-2])
        steps = reach + self.places[times] - layout[:, :1]
        places = np.ravel_multi_index((layout[:, 1:], members, steps), padded.shape[-3:])
        return take(padded.flatten(-3), places.ravel()).unflatten(-1, places.shape)

    @cached_property
    def _spectrum(self) -> Tensor:
        return torch.fft.rfft(self.values, self.length)

    def average(self, span: float) -> Tensor:
        """Σ exp(−j / span) x(t − j) over j ≥ 0."""
        kernel = np.fft.rfft(np.exp(-np.arange(self.values.shape[-1]) / span), self.length)
        return self._rows(torch.fft.irfft(self._spectrum * self._spectrum.new_tensor(kernel), self.length))


class LeadingEOFs:
    """The first few of one variable, and the terms that are made from them."""

    def __init__(self, eofs: Tensor, effect: Tensor, sampling: Sampling) -> None:
        self.few, self.effect, self.sampling = leading(eofs), leading(effect)[..., :1, :], sampling
        self.first, self.past = self.few[..., :1, :], Past(self.few, sampling)
        self.season = eofs.new_tensor(cycles(sampling))

    def drift(self, count: int) -> Tensor:
        return self.few.new_tensor(drift(self.sampling.steps, count).repeat(self.sampling.n_members, axis=1))

    def average(self, span: float) -> Tensor:
        return self.past.average(span)

    def lagged(self, lag: int) -> Tensor:
        return self.past.lagged(lag)[..., :1, :]

    def powers(self, degree: int) -> Tensor:
        # Squares stay exact, since the commonest nonlinear laws are quadratic.
        return monomials((self.few if degree == 2 else bounded(self.few)).mT, [degree]).mT


class TermBlock(NamedTuple):
    """Terms that enter together, for each of `variables`: the effect (0), all the given ones, or both."""

    name: str
    variables: Sequence[int]
    size: int
    make: Callable[[LeadingEOFs], Tensor]
    is_average: bool = False
    is_calendar: bool = False


def _calendar_blocks(sampling: Sampling) -> list[TermBlock]:
    count = min(constants.MOST_DRIFT_TERMS, math.ceil(sampling.n_targets / constants.TIMES_PER_DRIFT_TERM))
    harmonics = cycles(sampling, (1, 2))
    return [
        TermBlock("drift", [0], count, partial(LeadingEOFs.drift, count=count), is_calendar=True),
        TermBlock(
            "seasonal cycle", [0], len(harmonics), lambda source: source.few.new_tensor(harmonics), is_calendar=True
        ),
    ]


def _state_blocks(
    sizes: Sequence[int], sampling: Sampling, n_recent: int, times_per_span: int, most_lags: int
) -> Iterator[TermBlock]:
    """In order of need."""
    few = [min(size, constants.N_LEADING) for size in sizes]
    everyone, n_cycles, span = range(len(sizes)), len(cycles(sampling)), constants.SPANS[-1]
    n_samples = sampling.n_targets * sampling.n_independent

    def averages(span: float) -> TermBlock:
        return TermBlock("past averages", everyone, sum(few), partial(LeadingEOFs.average, span=span), True)

    def powers(degree: int, variables: Sequence[int]) -> TermBlock:
        size = sum(math.comb(few[variable] + degree - 1, degree) for variable in variables)
        return TermBlock(f"degree {degree}", variables, size, partial(LeadingEOFs.powers, degree=degree))

    yield from map(averages, constants.SPANS)
    yield TermBlock("state × season", everyone, sum(few) * n_cycles, lambda s: products(s.few, s.season))
    yield powers(2, everyone)
    yield TermBlock("given × effect", everyone[1:], len(sizes) - 1, lambda s: s.first * s.effect)
    longer = (span * constants.SPAN_RATIO**power for power in itertools.count(1))
    yield from map(averages, itertools.takewhile(lambda x: x * times_per_span <= sampling.n_times, longer))
    for variables in (everyone[:1], everyone[1:]):
        count = len(variables)
        yield TermBlock("state × date", variables, count, lambda s: s.first * s.drift(1))
        yield TermBlock(
            "past average × season",
            variables,
            count * n_cycles,
            lambda s: s.average(span)[..., :1, :] * s.season,
            True,
        )
        yield TermBlock("past squares", variables, sum(few[i] for i in variables), lambda s: s.past.lagged(1).square())
        yield TermBlock(
            "past squares", variables, count, lambda s: Past(s.first.square(), s.sampling).average(span), True
        )
        for lag in range(n_recent, 1 + min(most_lags, math.ceil(n_samples / constants.SAMPLES_PER_LAG))):
            yield TermBlock("older states", variables, count, partial(LeadingEOFs.lagged, lag=lag))
    for variables, degree in itertools.product((everyone[:1], everyone[1:]), range(3, 1 + constants.HIGHEST_DEGREE)):
        if (block := powers(degree, variables)).size * constants.SAMPLES_PER_MONOMIAL <= n_samples:
            yield block


def _within(budget: int, offered: Iterable[TermBlock]) -> list[TermBlock]:
    blocks = []
    for block in offered:
        if 0 < block.size <= budget:
            blocks.append(block)
            budget -= block.size
    return blocks


def plan_terms(sizes: Sequence[int], sampling: Sampling, n_recent: int) -> list[TermBlock]:
    """For variables with `sizes` EOFs, whose last `n_recent` states are held fixed anyway. The drift comes first."""
    budget = math.ceil(sampling.n_targets * sampling.n_independent / constants.SAMPLES_PER_TERM)
    of_state = _state_blocks(sizes, sampling, n_recent, constants.TIMES_PER_SPAN, constants.MOST_LAGS)
    return _within(budget, (*_calendar_blocks(sampling), *of_state))


def plan_controls(sizes: Sequence[int], sampling: Sampling, n_recent: int, budget: int) -> list[TermBlock]:
    """For a response. It seldom has cosines for drift, so it can have longer averages."""
    # In a member of a few years, the climatology ties each value to that of the year before.
    most_lags = min(constants.MOST_LAGS, sampling.n_times // _TIMES_PER_CONTROL_SPAN)
    # Long averages of many series seem to predict the cause even where they do not, and then bias the response.
    times_per_span = _TIMES_PER_CONTROL_SPAN * sum(min(size, constants.N_LEADING) for size in sizes)
    return _within(budget, _state_blocks(sizes, sampling, n_recent, times_per_span, most_lags))


def make_terms(blocks: Sequence[TermBlock], variables: Sequence[Tensor], sampling: Sampling) -> list[Tensor]:
    """Each block at every row of the record. No sample is lost to them."""
    if not blocks:
        return []
    # Given variables of one shape are stacked, so that a graph's many nodes cost few calls.
    effect = variables[0]
    sources = {0: LeadingEOFs(effect, effect, sampling)}
    for _, run in itertools.groupby(enumerate(variables[1:], 1), lambda item: item[1].shape):
        indices, stack = zip(*run, strict=True)
        sources[indices[0]] = LeadingEOFs(torch.stack(stack, dim=-3), effect.unsqueeze(-3), sampling)

    def make(block: TermBlock, index: int) -> Tensor:
        return block.make(sources[index]).flatten(-3, -2) if index else block.make(sources[0])

    return [join([make(block, index) for index in block.variables if index in sources]) for block in blocks]
