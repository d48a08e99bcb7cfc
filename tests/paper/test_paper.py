import numpy as np
import pytest
import torch
import xarray as xr

import xkausal
from tests import reference
from tests.spies import with_surrogates
from xkausal.observables import PolynomialFeatures, RandomFourierFeatures, TimeDelayFeatures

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


@pytest.mark.parametrize("kind", ["shuffle", "shift"])
@pytest.mark.parametrize(
    "observable",
    [RandomFourierFeatures(150), PolynomialFeatures(2), PolynomialFeatures(4)],
    ids=["full rank", "deficient", "wide and deficient"],
)
def test_null_equals_refitting_each_surrogate(linked, kind, observable):
    options = {"surrogate": kind, "time_shifts": [1, 4], "n_permutations": 3}
    null, seen = with_surrogates(linked, observable.lift, **options)
    assert len(seen) == 3
    for found, values in zip(null, seen, strict=True):
        effect, cause = np.hsplit(values, 2)
        assert np.allclose(effect, linked.effect, rtol=1e-12) == (kind == "shift")
        for moved, own in ((effect, linked.effect), (cause, linked.cause)):
            np.testing.assert_allclose(np.unique(moved, axis=0), np.unique(own, axis=0), atol=1e-13)
        expected = [
            reference.paper_measure(effect, cause, lambda x: observable.lift(torch.tensor(x)).numpy(), s)
            for s in (1, 4)
        ]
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
