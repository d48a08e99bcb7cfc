import numpy as np
import pytest
import torch
import xarray as xr

import xkausal
from tests import reference
from xkausal._sampling import Sampling
from xkausal.koopman.surrogates import Surrogates
from xkausal.observables import PolynomialFeatures, RandomFourierFeatures, TimeDelayFeatures
from xkausal.paper import leastsquares
from xkausal.paper.fit import PaperFit

PAPER = {"protocol": "paper", "anomalies": False}


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_polynomial_measure_equals_numpy_least_squares(linked, degree):
    shifts = [7, 1, 30]
    result = linked.kausal.causal_measure(
        "cause", "effect", observable=PolynomialFeatures(degree), time_shifts=shifts, **PAPER
    )
    expected = [
        reference.paper_measure(linked.effect.values, linked.cause.values, lambda x: reference.monomials(x, degree), s)
        for s in shifts
    ]
    np.testing.assert_allclose(result, expected, rtol=1e-9)


def test_gridded_anomalies_equal_numpy_least_squares(simulated):
    small = simulated.rename(sosstsst="sst", sossheig="ssh").sel(lat=[-3, 0], lon=[183, 201, 237]).astype(float)
    anomalies = small.groupby("time.month") - small.groupby("time.month").mean()
    effect, cause = (anomalies[name].values.reshape(300, -1) for name in ("ssh", "sst"))
    result = small.kausal.causal_measure("sst", "ssh", observable="polynomial", time_shifts=3, protocol="paper")
    assert result.item() == pytest.approx(
        reference.paper_measure(effect, cause, lambda x: reference.monomials(x, 2), 3), rel=1e-6
    )


def test_months_and_gaps_choose_the_rows(linked):
    with pytest.warns(xkausal.KausalWarning, match="1 gap"):
        result = linked.drop_isel(time=100).kausal.causal_measure(
            "cause", "effect", observable="identity", time_shifts=[2, 3], months="DJF", **PAPER
        )
    for shift in (2, 3):
        starts = np.array(
            [t for t in range(480 - shift) if (t + shift) % 12 in (11, 0, 1) and not t <= 100 <= t + shift]
        )
        expected = reference.paper_measure(linked.effect.values, linked.cause.values, np.asarray, shift, starts)
        assert result.sel(time_shift=shift).item() == pytest.approx(expected, rel=1e-9)


def test_delays_never_reach_into_another_member(rng):
    values = rng.standard_normal((2, 3, 60, 1))
    ds = xr.Dataset({name: (("member", "time", "k"), v) for name, v in zip(("cause", "effect"), values, strict=True)})
    result = ds.kausal.causal_measure(
        "cause", "effect", observable=TimeDelayFeatures(1), time_shifts=2, member_dim="member", **PAPER
    )
    cause, effect = values[..., 0]
    own = np.column_stack([effect[:, 1:-2].ravel(), effect[:, :-3].ravel()])
    both = np.column_stack([own, cause[:, 1:-2].ravel(), cause[:, :-3].ravel()])
    marginal, joint = (np.linalg.lstsq(x, effect[:, 3:].ravel(), rcond=None)[1].item() / len(x) for x in (own, both))
    assert result.item() == pytest.approx(marginal - joint, rel=1e-9)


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


@pytest.mark.parametrize("kind", ["shuffle", "shift"])
@pytest.mark.parametrize(
    "observable",
    [RandomFourierFeatures(150), PolynomialFeatures(2), PolynomialFeatures(4)],
    ids=["full rank", "deficient", "wide and deficient"],
)
def test_null_equals_refitting_each_surrogate(linked, kind, observable):
    effect, cause = linked.effect.values, linked.cause.values
    sampling, cpu = Sampling(np.arange(480)), torch.device("cpu")
    model = PaperFit(torch.tensor(effect), torch.tensor(cause), 3, sampling, [1, 4], [observable] * 2)
    surrogates = Surrogates(kind, sampling, 0)
    null = model.null(surrogates, range(3))
    for i in range(3):
        own = surrogates.rows([i], cpu, "effect")[0] if kind == "shuffle" else slice(None)
        moved = cause[surrogates.rows([i], cpu)[0]]
        expected = [
            reference.paper_measure(effect[own], moved, lambda x: observable.lift(torch.tensor(x)).numpy(), s)
            for s in (1, 4)
        ]
        np.testing.assert_allclose(null[i], expected, rtol=1e-6)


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


def test_interpolation_warns(linked):
    with pytest.warns(xkausal.KausalWarning, match="interpolates") as caught:
        result = linked.kausal.causal_measure("cause", "effect", time_shifts=1, protocol="paper")
    assert abs(result.item()) < 1e-8
    assert caught[0].filename == __file__


def test_a_dictionary_too_large_for_memory_is_refused_before_reading():
    import dask.array

    never = dask.array.zeros((200, 10_000)).map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0)))
    ds = xr.Dataset({"a": (("time", "cell"), never), "b": (("time", "cell"), never)})
    with pytest.raises(MemoryError, match=r"20,000 cells.*GiB.*heldout"):
        ds.kausal.causal_measure("a", "b", observable=PolynomialFeatures(3), protocol="paper")
