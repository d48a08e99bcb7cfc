import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, climate_cases, discovery
from tests.prepare.forms import FORMS
from tests.simulated import driven_patch


def small_patch(rng: np.random.Generator, shape: tuple[int, int]) -> xr.Dataset:
    """An index drives 1% of the cells: e' = 0.6e + 0.25c, where both have unit variance otherwise."""
    cause, patch = cases.unit_red(rng), np.zeros(shape, dtype=bool)
    patch[: shape[0] // 10, : shape[1] // 10] = True
    field = discovery.weather(rng, shape) + patch * cases.red(0.25 * np.roll(cause, 1, axis=0), 0.6)[..., None]
    return cases.monthly(cause=cause, effect=field).squeeze().assign(patch=(("lat", "lon"), patch))


@pytest.fixture(scope="module")
def patch():
    return driven_patch(np.random.default_rng(0))


def test_a_map_finds_a_nonlinearly_driven_patch(patch):
    result = patch.kausal.causal_map("cause", "effect", time_shifts=1).squeeze()
    found = result.q_value <= 0.05
    assert found.where(patch.patch).mean() >= 0.85
    assert (found & ~patch.patch).sum() / found.sum() < 0.15
    assert (result.causal_measure.isnull() == patch.effect[0].isnull()).all()
    p = result.p_value.values[result.p_value.notnull()]
    by_definition = [min(len(p) * larger / (p <= larger).sum() for larger in np.unique(p[p >= own])) for own in p]
    np.testing.assert_allclose(result.q_value.values[result.p_value.notnull()], by_definition)


def test_a_map_finds_a_patch_too_small_for_the_floor(rng):
    ds = small_patch(rng, (30, 40))
    result = ds.kausal.causal_map("cause", "effect", time_shifts=1).squeeze()
    found = result.q_value <= 0.05
    assert found.where(ds.patch).mean() > 0.85 and (found & ~ds.patch).sum() <= 3
    assert result.p_value.min() < 1e-4


@pytest.mark.rates
def test_a_skewed_field_with_no_link_has_few_small_p_values(rng):
    """Exact p-values would give 10."""
    rain = np.exp(0.6 * cases.red(rng.standard_normal((cases.LENGTH, 40, 50)), 0.6))
    ds = cases.monthly(cause=cases.unit_red(rng), effect=rain)
    assert (ds.kausal.causal_map("cause", "effect", time_shifts=1).p_value <= 0.005).sum() < 20


def test_a_map_over_the_cause_finds_the_source(rng):
    field = cases.red(rng.standard_normal((680, 15, 20)), 0.6)
    field[:, 5:9, 3:9] += 2 * cases.unit_red(rng)[..., None]
    ds = cases.monthly(cause=field, effect=cases.driven(rng, 0.5, 0.3 * field[:, 5:9, 3:9].mean((1, 2))[:, None]))
    found = ds.kausal.causal_map("cause", "effect", over="cause", time_shifts=1, n_permutations=399).q_value[0] <= 0.05
    assert found[5:9, 3:9].all()
    assert found.sum() < 30


@pytest.mark.filterwarnings("ignore:.*too few permutations")
@pytest.mark.parametrize("over", ["effect", "cause"])
@pytest.mark.parametrize("options", [{}, {"surrogate": "block"}, {"observable": "polynomial"}, {"observable": "rff"}])
def test_a_maps_cell_equals_its_own_test(patch, over, options):
    row, names = patch.isel(lat=[5], lon=slice(3, 7)), ("cause", "effect")[:: 1 if over == "effect" else -1]
    options = {"time_shifts": [2, 1], "n_permutations": 99, "months": range(1, 10), **options}
    own = [row.isel(lon=i).kausal.permutation_test(*names, **options) for i in range(4)]
    mapped = row.kausal.causal_map(*names, over=over, chunks=3, **options).squeeze()
    for name in ("causal_measure", "marginal_error"):
        np.testing.assert_allclose(mapped[name].T, [test[name] for test in own], rtol=1e-6, atol=1e-7)
    p = np.array([test.p_value for test in own])
    is_at_floor = np.array([(test.null_distribution < test.causal_measure).all("permutation") for test in own])
    np.testing.assert_allclose(mapped.p_value.values.T[~is_at_floor], p[~is_at_floor], rtol=1e-6)
    assert (p + 1e-6 >= mapped.p_value.values.T).all() and not is_at_floor.all()


@pytest.mark.filterwarnings("ignore:.*too few permutations")
def test_a_map_takes_given_members_and_any_grid(patch, rng):
    proxy = patch.cause + 0.3 * rng.standard_normal(patch.cause.shape)
    ds = xr.concat(
        [patch.assign(proxy=proxy).isel(time=slice(i, i + 240)).drop_vars("time") for i in (0, 240)], "member"
    )
    ds = FORMS["ORAS5"](ds, rng)
    alone, given = (
        ds.kausal.causal_map("proxy", "effect", given=g, member_dim="member", time_shifts=1, n_permutations=19)
        for g in (None, "cause")
    )
    assert (alone.p_value.dims, alone.nav_lat.dims) == (("time_shift", "y", "x"), ("y", "x"))
    assert (alone.p_value <= 0.05).where(ds.patch).mean() > 0.9
    assert (given.p_value <= 0.05).where(ds.patch).mean() < 0.2


def test_a_map_warns_when_no_cell_could_pass(patch):
    with pytest.warns(xkausal.KausalWarning, match="too few permutations"):
        patch.kausal.causal_map("cause", "effect", time_shifts=1, n_permutations=19)
    with pytest.raises(ValueError, match="over='effect'"):
        patch.kausal.causal_map("cause", "effect", over="cause")


@pytest.mark.rates
def test_small_p_values_hold_when_cause_and_effect_share_their_stormy_spells(rng):
    def share():
        ds = climate_cases.stormy_field(rng, (10, 15))
        return (ds.kausal.causal_map("cause", "effect", time_shifts=1).p_value <= 0.01).mean()

    assert np.mean([share() for _ in range(12)]) < 0.02
