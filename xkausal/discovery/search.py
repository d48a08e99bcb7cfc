"""Each variable's regression on the past of all, and on the present of some."""

from collections.abc import Collection, Sequence

from xkausal.discovery.pool import Kind, Pool
from xkausal.discovery.stepwise import Choice, Stepwise


class Search:
    """The variables are the nodes, and then the given ones. Regressions are kept, since most are asked for again."""

    def __init__(self, pool: Pool, n_nodes: int, n_variables: int) -> None:
        self.pool, self.n_nodes, self.n_variables = pool, n_nodes, n_variables
        self._regressions: dict[int, Stepwise] = {}
        self._choices: dict[tuple, Choice] = {}

    def __reduce__(self) -> tuple:
        return type(self), (self.pool, self.n_nodes, self.n_variables)

    def known(self, variable: int) -> list[int]:
        """The terms that every test holds fixed: the last two states of the effect and of what is given."""
        holders = dict.fromkeys([variable, *range(self.n_nodes, self.n_variables)])
        return [term for holder in holders for term in self.pool.state(holder, 1, 2)]

    def present(self, variables: Collection[int]) -> list[int]:
        return [term for variable in sorted(variables) for term in self.pool.state(variable, 0)]

    def in_the_same_step(self, terms: Sequence[int]) -> set[int]:
        """The variables whose present these terms hold."""
        return {int(self.pool.variables[term, 0]) for term in terms if self.pool.lags[term, 0] == 0}

    def regression(self, variable: int) -> Stepwise:
        if variable not in self._regressions:
            self._regressions[variable] = Stepwise(self.pool, variable, self.known(variable))
        return self._regressions[variable]

    def choose(
        self, variable: int, offered: Collection[int] = (), fixed: Collection[int] = (), *, has_curves: bool = True
    ) -> Choice:
        """Given the present of the variables `fixed`, and with that of those `offered` where it helps.

        `has_curves` says whether that present may act nonlinearly.
        """
        key = variable, frozenset(offered), frozenset(fixed), has_curves or not (offered or fixed)
        if key not in self._choices:
            terms = self.pool.offered({*offered, *fixed})
            terms &= has_curves | (self.pool.lags[:, 0] > 0) | (self.pool.kinds != Kind.CURVE)
            self._choices[key] = self.regression(variable).choose(terms, self.present(fixed))
        return self._choices[key]
