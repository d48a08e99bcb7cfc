"""A graph's variables, and what its tests hold fixed at each shift."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xkausal._tensors import batches, join
from xkausal.discovery.link_test import LinkTest
from xkausal.discovery.pool import Pool
from xkausal.discovery.search import Search
from xkausal.koopman.heldout import pairs_at, planned_terms
from xkausal.koopman.model import Inputs
from xkausal.observables.terms import Past, make_terms

#: Up to this many nodes, the others are held fixed as given variables are.
FEW_NODES = 5
# That is, while their recent states number less than this share of the samples.
_CROWDED = 1 / 8


@dataclass(frozen=True)
class Graph:
    test: LinkTest
    #: The nodes, and then the given variables.
    variables: list[Inputs]
    #: Each variable's area mean in standard deviations, (variable, row).
    means: np.ndarray
    n_nodes: int
    paths: str
    #: (cause, effect, shift): the links to measure, and those that are known to exist.
    is_measured: np.ndarray
    required: np.ndarray
    #: (variable, time, member): what was measured, if not all was.
    present: np.ndarray | None = None

    @cached_property
    def targets(self) -> dict[int, np.ndarray]:
        """For each shift, (time, member): what a test predicts, if its variables have no holes."""
        sampling, masks = self.test.sampling, {}
        for shift in self.test.shifts:
            settings = self.test.settings if self.test.protocol.has_lags else replace(self.test.settings, n_lags=1)
            pairs = pairs_at(settings, sampling, shift)
            masks[shift] = np.zeros((sampling.n_times, sampling.n_members), dtype=bool)
            masks[shift][pairs.target_times] = pairs.counted
        return masks

    def has_default_design(self, shift: int) -> bool:
        """Whether the tests at this shift have the default design, with the other nodes as given variables."""
        return shift in self._default_shifts

    @cached_property
    def _default_shifts(self) -> set[int]:
        return set(filter(self._has_room, self.test.shifts))

    def _has_room(self, shift: int) -> bool:
        settings, sampling = self.test.settings, self.test.sampling
        if shift == 0 or self.paths == "exact":
            return self.paths != "exact" and self.n_nodes == 2
        if self.paths == "all" or self.n_nodes == 2:
            return True
        pairs = pairs_at(settings, sampling, shift)
        n_eofs = sum(node.n_eofs for node in self.variables[: self.n_nodes])
        return self.n_nodes <= FEW_NODES and n_eofs * pairs.n_lags <= _CROWDED * sampling.effective_size(pairs)

    def chooses(self, shift: int) -> bool:
        """Whether they hold chosen terms fixed, beside that design or in its place."""
        if shift == 0 or self.paths != "direct":
            return shift == 0 or self.paths == "exact"
        return 0 in self.test.shifts or self.n_nodes > 2

    def given(self, cause: int, effect: int, shift: int) -> list[int]:
        first = 0 if self.has_default_design(shift) else self.n_nodes
        return [index for index in range(first, len(self.variables)) if index not in (cause, effect)]

    @cached_property
    def _states(self) -> list[Tensor]:
        return [item.eofs.inputs.T for item in self.variables if item.eofs]

    def own_pasts(self, effects: Iterable[int]) -> dict[int, np.ndarray]:
        """For each effect: the default estimator's (term, row) values of it and of what is given."""
        sampling, given, pasts = self.test.sampling, self._states[self.n_nodes :], dict[int, np.ndarray]()
        for alike in batches(effects, lambda effect: [len(self._states[effect])], lambda shape: self.n_nodes):
            states = [torch.stack([self._states[effect] for effect in alike]), *given]
            plan = planned_terms(self.test.settings, sampling, [state.shape[-2] for state in states])
            terms = make_terms([block for block in plan if not block.is_calendar], states, sampling)
            pasts.update(zip(alike, Past(join([states[0][:, :0], *terms]), sampling).lagged(1).numpy(), strict=True))
        return pasts

    def search(self) -> Search | None:
        """It sees one lag more than is tested, so that a link just beyond does not show at the last."""
        if not any(map(self.chooses, self.test.shifts)):
            return None
        pool = Pool.of(
            self._states, max(self.test.shifts[-1], 1) + 1, self.test.sampling, has_same_step=0 in self.test.shifts
        )
        return Search(pool, self.n_nodes, len(self.variables))
