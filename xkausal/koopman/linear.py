"""The linear part of a link at one shift, for any series of the cause: what patterns and precursors share.

Tensors are (series, sample).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs
from xkausal._tensors import place, take
from xkausal.koopman.chance import kept_sizes, without_dependence
from xkausal.koopman.design import Design, Drift, without_drift
from xkausal.koopman.linalg import TINY, dot, sum_of_squares
from xkausal.koopman.predictors import Predictors
from xkausal.koopman.surrogates import Surrogates


@dataclass(frozen=True)
class LinearLink:
    #: The starts that the cause rolls through, the design at them, and the cause's row of the record for each.
    starts: Pairs
    whole: Design
    rows: np.ndarray
    drift: Drift | None
    #: The design at the samples that count, and what it leaves of the targets.
    design: Design
    errors: Tensor

    @classmethod
    def of(cls, predictors: Predictors, shift: int, targets: Tensor) -> Self:
        """`targets` are (series, row), over the whole record."""
        terms, pairs = predictors.terms(shift), predictors.pairs(shift)
        counted, starts = pairs.counted.ravel(), terms.rolls.pairs
        design = terms.design.at(terms.places(pairs)[counted], predictors.sampling.most_terms(pairs))
        errors = design.residuals(take(targets, pairs.rows(pairs.shift)[counted]))
        return cls(starts, terms.design, starts.rows(int(shift == 0)), predictors.cause_drift(starts), design, errors)

    @cached_property
    def twice(self) -> Design:
        """The design whose hat matrix is 1 − (1 − H)². A residual's size needs it, since a ridge is no projection."""
        whitening = self.design.whitening
        overlaps = whitening @ self.design.gram @ whitening.mT
        root = torch.linalg.cholesky(2 * torch.eye(len(overlaps)).to(overlaps) - overlaps, upper=True)
        return replace(self.design, whitening=root @ whitening)

    def leave_one_out(self, errors: Tensor) -> Tensor:
        """e / (1 − H(i, i)), as in HC3. The plain errors are too small in a season of large variance."""
        return errors / self.design.rho

    def cause(self, record: Tensor) -> tuple[Tensor, Tensor]:
        """From (series, row): what the design leaves of it at the samples that count, and what to roll."""
        terms = take(record, self.rows)
        terms = terms - terms.mean(-1, keepdim=True)
        products = dot(terms, self.whole.terms)
        if self.drift is not None:
            terms, products = without_drift(terms, products, self.drift, self.whole)
        rolled = without_dependence(terms, products @ self.whole.whitening.mT, self.whole, self.starts)
        return self.design.residuals(take(terms, self.design.samples)), rolled

    def scores(self, record: Tensor, surrogates: Surrogates) -> Tensor:
        """For one target, the (series, 1 + surrogate) z-scores of each series' slope: as observed, and by chance.

        They are studentised as White's, so that neither a season of large variance nor a single event makes one.
        """
        (residuals, rolled), drawn = self.cause(record), surrogates.draw(range(surrogates.count), record.device)
        left_out = self.leave_one_out(self.errors)
        floor = constants.PENALTY * sum_of_squares(rolled) * left_out.square().mean() + TINY
        observed = (residuals @ self.errors.mT) / (residuals.square() @ left_out.square().mT + floor[:, None]).sqrt()
        # Each surrogate's product with these is that of its own residuals with the errors.
        errors, squares = (
            place(x, self.design.samples, len(self.starts)) for x in (self.design.residuals(self.errors), left_out)
        )
        errors, squares = (
            surrogates.invert_errors(errors, drawn)[0],
            surrogates.invert_errors(squares, drawn)[0].square(),
        )
        whole, kept = kept_sizes(rolled, self.twice, self.starts, self.design.samples)
        variances = (rolled.square() @ squares.mT) * (kept / whole)[:, None] + floor[:, None]
        return torch.cat([observed, (rolled @ errors.mT) / variances.sqrt()], dim=-1)
