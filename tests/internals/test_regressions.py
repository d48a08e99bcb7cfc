"""The parts of the regressions, each against a plain computation."""

import numpy as np
import pytest
import torch

from benchmarks import cases
from tests import reference, twin
from xkausal._runtime.blocks import Blocks
from xkausal._sampling import Sampling
from xkausal._tensors import in_parts
from xkausal.koopman import eof, fit
from xkausal.koopman.design import Design, Drift, drift_penalty, without_drift
from xkausal.koopman.eof import reduce_to_eofs
from xkausal.koopman.linalg import principal_components
from xkausal.observables.terms import LeadingEOFs, Past, drift, make_terms, plan_terms
from xkausal.paper import leastsquares
from xkausal.paper.conditional import predict_later
from xkausal.regressors import Ridge

CPU = torch.device("cpu")


def eofs_of(values, n_modes=10):
    return reduce_to_eofs(
        Blocks(np.array_split(values, min(3, values.shape[1]), axis=1)),
        values.shape,
        n_modes,
        CPU,
    )


@pytest.mark.parametrize("n_blocks", [0, 2])
@pytest.mark.parametrize("system", [cases.linear, cases.quadratic, cases.henon])
def test_a_forecasts_ridge_regression_equals_the_plain_recipe(rng, system, n_blocks):
    state = torch.cat([eofs_of(values[-251:]).inputs for values in system(rng)], 1)
    now, later, folds = state[:-1].T, state[1:].T, Sampling(np.arange(201)).pairs(1, 1).folds()
    blocks = [now.square(), (3 * now).sin()][:n_blocks]
    expected = reference.ridge_forecast(now.T.numpy(), [x.T.numpy() for x in blocks], later.T.numpy(), 200, reach=1)
    np.testing.assert_allclose(predict_later(now, blocks, later, folds, Ridge()).T, expected, atol=1e-5)


@pytest.mark.parametrize(("shape", "exact_limit"), [((60, 200), 1500), ((200, 60), 1500), ((150, 120), 20)])
def test_modes_equal_the_svd(rng, monkeypatch, shape, exact_limit):
    monkeypatch.setattr(eof, "_EXACT_LIMIT", exact_limit)
    field = (rng.standard_normal((shape[0], 50)) * 0.8 ** np.arange(50)) @ rng.standard_normal((50, shape[1])) + 5
    modes = eofs_of(field, 4)
    left, values, right = np.linalg.svd(field - field.mean(0), full_matrices=False)
    truncated = (left[:, :4] * values[:4]) @ right[:4] + field.mean(0)
    np.testing.assert_allclose(modes.scores @ modes.patterns + modes.mean, truncated, atol=1e-6)
    np.testing.assert_allclose(modes.left_out, ((field - truncated) ** 2).sum(1), rtol=1e-6)
    np.testing.assert_allclose(eofs_of(-field[:, rng.permutation(shape[1])], 4).inputs, modes.inputs, atol=1e-6)


def test_no_training_pair_shares_a_step_with_a_test_pair():
    pairs = Sampling(np.delete(np.arange(200), [50, 51, 120]), n_members=2).pairs(5, 2)
    steps_used = [set(range(time - 1, time + 6)) for time in np.repeat(pairs.times, 2)]
    for fold in pairs.folds():
        training = set().union(*steps_used[: fold.gap_start], *steps_used[fold.gap_stop :])
        assert not training & set().union(*steps_used[fold.start : fold.stop])
    assert sum(fold.stop - fold.start for fold in pairs.folds()) == len(pairs) == 2 * (197 - 3 * 6)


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
    fitted = Design.of(design, torch.full([5], 1e-11))
    found, products = without_drift(terms, terms @ design.T, Drift(cosines, torch.tensor(0.0)), fitted)
    np.testing.assert_allclose(products, found @ design.T, atol=1e-9)
    np.testing.assert_allclose(found, terms.numpy() - coefficients.T @ cosines.numpy(), atol=1e-9)


@pytest.mark.parametrize("samples", [np.arange(57), np.r_[:20, 25:60], np.arange(0, 60, 3)])
@pytest.mark.parametrize("n_terms", [3, 5])
def test_a_design_on_some_samples_is_ridge_on_those(rng, samples, n_terms):
    terms, targets = rng.standard_normal((5, 60)), rng.standard_normal((2, len(samples)))
    design = Design.of(torch.as_tensor(terms), torch.tensor(0.25)).at(samples, n_terms)
    own, penalty = terms[:n_terms, samples], 0.25 * np.square(terms[:n_terms]).mean(1) * len(samples)
    fitted = targets @ own.T @ np.linalg.solve(own @ own.T + np.diag(penalty), own)
    np.testing.assert_allclose(design.residuals(torch.as_tensor(targets)), targets - fitted, atol=1e-12)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_given_variables_that_are_stacked_get_the_terms_of_each_alone(rng, batch):
    sizes, sampling = [2, 1, 1, 4, 4, 1], Sampling(np.r_[:700, 720:1500])
    variables = [torch.as_tensor(rng.standard_normal((*batch, size, sampling.n_times))) for size in sizes]
    plan = plan_terms(sizes, sampling, 2)
    assert {"given × effect", "past averages", "older states"} <= {block.name for block in plan}
    for block, found in zip(plan, make_terms(plan, variables, sampling), strict=True):
        alone = [block.make(LeadingEOFs(variables[index], variables[0], sampling)) for index in block.variables]
        assert found.shape[-2] == block.size
        torch.testing.assert_close(found, torch.cat(alone, dim=-2))


def test_each_shift_is_fitted_once_however_many_there_are(linked, monkeypatch):
    fits, measure = [], fit.regress
    monkeypatch.setattr(fit, "regress", lambda *arguments: fits.append(1) or measure(*arguments))
    linked.kausal.permutation_test("cause", "effect", time_shifts=range(1, 71))
    assert len(fits) == 70


def test_the_past_follows_the_clock_across_gaps_and_keeps_members_apart(rng):
    steps = np.delete(np.arange(60), [20, 21, 22, 40])
    values = rng.standard_normal((len(steps), 2))
    past = Past(torch.tensor(values.reshape(1, -1)), Sampling(steps, 2))
    filled = np.column_stack([np.interp(np.arange(60), steps, member) for member in values.T])
    np.testing.assert_allclose(past.lagged(3)[0], twin.lag(filled, 3)[steps].ravel(), atol=1e-12)
    np.testing.assert_allclose(past.average(4.0)[0], twin.A(filled, 4.0)[steps].ravel(), atol=1e-12)


@pytest.mark.parametrize(("bytes_each", "sizes"), [(1, [5]), (2**22, [2, 2, 1]), (2**40, [1] * 5)])
def test_parts_give_what_the_whole_batch_does(rng, bytes_each, sizes):
    own, shared = rng.standard_normal((5, 3, 7)), rng.standard_normal((2, 7))
    seen = []

    def work(shared, own):
        seen.append(len(own))
        return [own @ shared.mT, own.sum(-1)]

    products, sums = in_parts(work, bytes_each, torch.as_tensor(shared), torch.as_tensor(own))
    assert seen == sizes
    assert products.numpy() == pytest.approx(own @ shared.T)
    assert sums.numpy() == pytest.approx(own.sum(-1))


@pytest.mark.parametrize(
    ("n_rows", "n_features", "rank", "n_targets"), [(80, 10, 6, 2), (40, 90, 12, 2), (60, 25, 25, 40), (50, 8, 8, 700)]
)
def test_one_factorisation_serves_every_subset_at_any_rank(rng, n_rows, n_features, rank, n_targets):
    design = rng.standard_normal((n_rows, rank)) @ rng.standard_normal((rank, n_features))
    targets = rng.standard_normal((n_rows, n_targets))
    order = rng.permutation(n_rows)
    row_sets = [np.sort(order[: n_rows - drop]) for drop in range(1, n_rows - 3, 3)] + [np.arange(0, n_rows, 2)]
    found = leastsquares.residuals(torch.tensor(design), row_sets, lambda i: torch.tensor(targets[row_sets[i]]))
    for rows, residuals in zip(row_sets, found, strict=True):
        expected = targets[rows] - design[rows] @ np.linalg.lstsq(design[rows], targets[rows], rcond=1e-12)[0]
        np.testing.assert_allclose(residuals, expected, atol=1e-5)


def test_errors_from_the_triangle_alone(rng):
    design, targets = rng.standard_normal((60, 9)) @ rng.standard_normal((9, 14)), rng.standard_normal((3, 60, 2))
    row_sets = [np.arange(1, 58), np.arange(1, 55), np.arange(4, 50)]
    wanted = [values[rows] for values, rows in zip(targets, row_sets, strict=True)]
    expected = [
        np.mean((values - design[rows] @ np.linalg.lstsq(design[rows], values, rcond=1e-12)[0]) ** 2)
        for values, rows in zip(wanted, row_sets, strict=True)
    ]
    found = leastsquares.errors_by_triangle(torch.tensor(design), row_sets, list(map(torch.tensor, wanted)))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_principal_components_do_not_take_the_solvers_signs(rng):
    rows = torch.as_tensor(rng.standard_normal((5, 4)))
    # The first goes through the SVD, and the second through the Gram matrix.
    np.testing.assert_allclose(principal_components(rows, 3), principal_components(-rows.repeat(1, 2), 3), atol=1e-12)
