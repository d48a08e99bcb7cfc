import numpy as np
import pytest
import torch

from benchmarks import cases
from xkausal._sampling import Sampling
from xkausal.koopman.design import Design, Drift, drift_penalty, without_drift
from xkausal.observables.terms import drift

N = cases.LENGTH


def penalty(series):
    return drift_penalty(torch.as_tensor(series)[..., None, :], Sampling(np.arange(N)), 7, 1.25).numpy()


def test_the_cosines_count_where_the_effect_drifts_and_not_where_it_only_remembers(rng):
    memory = cases.red(cases.noise(rng, 200), 0.6).T
    warming = 6 * np.maximum(np.linspace(-0.7, 1, N), 0)
    assert np.median(penalty(memory)) > 1
    assert penalty(memory + warming).max() < 0.1


def test_a_batch_of_effects_gets_each_ones_own_penalty_even_if_one_is_constant(rng):
    effects = np.vstack([cases.red(cases.noise(rng, 2), 0.8).T, np.zeros(N)])
    np.testing.assert_allclose(penalty(effects), [penalty(effect) for effect in effects], equal_nan=False)


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_the_units_do_not_matter(rng, units):
    effect = cases.unit_red(rng)[:, 0]
    assert penalty(units * effect) == pytest.approx(penalty(effect))


def test_the_cosines_are_fitted_beside_the_design(rng):
    design, terms, cosines = rng.standard_normal((5, N)), rng.standard_normal((2, N)), drift(np.arange(N), 7)[1:]
    design[0] += cosines[0]
    coefficients = np.linalg.lstsq(np.vstack([cosines, design]).T, terms.T)[0][: len(cosines)]
    design, terms, cosines = map(torch.as_tensor, (design, terms, cosines))
    fit = Design.of(design, torch.full([5], 1e-11))
    found, products = without_drift(terms, terms @ design.T, Drift(cosines, torch.tensor(0.0)), fit)
    np.testing.assert_allclose(products, found @ design.T, atol=1e-9)
    np.testing.assert_allclose(found, terms.numpy() - coefficients.T @ cosines.numpy(), atol=1e-9)
