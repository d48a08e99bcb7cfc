"""The search for a graph's conditions."""

import numpy as np
import torch

from xkausal._sampling import Sampling
from xkausal.graph import conditions
from xkausal.graph.search import Pool, Stepwise


def test_deviances_and_gains_are_those_of_least_squares(rng):
    states = [torch.as_tensor(rng.standard_normal((n_eofs, 300))) for n_eofs in (2, 1, 4)]
    sampling = Sampling(np.arange(300), is_target=(np.arange(300) % 3 > 0)[:, None])
    pool = Pool.of(states, 2, sampling, has_same_step=True)
    pool = pool.with_products(np.array([pool.state(1, 1, 2)]))
    known, terms = pool.state(0, 1), [*pool.state(2, 2), len(pool.kinds) - 1]

    def by_least_squares(terms):
        design, targets = (pool.values(x)[:, pool.is_used].T for x in ([*known, *terms], pool.state(0, 0)))
        design = np.column_stack([np.ones(len(design)), design])
        errors = targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]
        return len(errors) * np.linalg.slogdet(errors.T @ errors)[1]

    regression = Stepwise(pool, 0, known)
    np.testing.assert_allclose(regression.deviance([*terms, *terms]), by_least_squares(terms))
    gains = regression.relative_gains(terms) * regression.penalties
    np.testing.assert_allclose(gains[3], by_least_squares(terms) - by_least_squares([*terms, 3]), rtol=1e-5)


def test_a_proxy_that_came_in_first_is_dropped(rng):
    a, b, noise = rng.standard_normal((3, 1, 500))
    states = [a, b, a + b + 0.3 * noise, np.roll(a + b, 1) + 0.3 * rng.standard_normal(500)]
    pool = Pool.of(list(map(torch.as_tensor, states)), 2, Sampling(np.arange(500)), has_same_step=False)
    assert sorted(Stepwise(pool, 3, []).choose(pool.offered(())).terms) == [*pool.state(0, 1), *pool.state(1, 1)]


def test_the_level_of_products_holds_over_the_whole_graph(rng, monkeypatch):
    monkeypatch.setattr(conditions, "_PRODUCT_LEVEL", 0.5)
    states = torch.as_tensor(rng.standard_normal((60, 1, 400)))
    states[0, :, 1:] += 0.6 * states[1, :, :-1] * states[2, :, :-1]
    pool = Pool.of(list(states), 1, Sampling(np.arange(400)), has_same_step=False)
    true, *by_chance = (
        conditions.likely_products(Stepwise(pool, node, []), [], pool.offered(())) for node in range(60)
    )
    assert (*pool.state(1, 1), *pool.state(2, 1)) in true
    # Half a product is expected, where a level for each effect would give dozens.
    assert sum(map(len, by_chance)) <= 3
