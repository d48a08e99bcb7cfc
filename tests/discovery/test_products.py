import numpy as np
import torch

from xkausal._sampling import Sampling
from xkausal.graph import conditions
from xkausal.graph.search import Pool, Stepwise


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
