import numpy as np
import pytest
import torch

from xkausal.regressors import DMD, PINV, Regressor, Ridge


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_solutions_equal_their_closed_forms(rng, shape):
    x, y = rng.standard_normal(shape), rng.standard_normal((shape[0], 2))
    left, values, right = np.linalg.svd(x, full_matrices=False)
    for regressor, expected in (
        (PINV(), np.linalg.pinv(x) @ y),
        (DMD(svd_rank=3), right[:3].T / values[:3] @ left[:, :3].T @ y),
        (Ridge(2.0), np.linalg.solve(x.T @ x + 2 * np.eye(shape[1]), x.T @ y)),
    ):
        np.testing.assert_allclose(regressor.solve(torch.tensor(x), torch.tensor(y)), expected, atol=1e-10)
        from_moments = regressor.solve_moments(
            torch.tensor(x.T @ x), torch.tensor(x.T @ y), torch.ones(2, shape[1]).double()
        )
        np.testing.assert_allclose(from_moments[0], expected, atol=1e-8)


def test_ridge_chooses_its_penalty_from_the_noise(rng):
    x, truth = torch.tensor(rng.standard_normal((100, 40))), torch.tensor(rng.standard_normal((40, 1)))
    torch.testing.assert_close(Ridge().solve(x, x @ truth), truth)
    noise = torch.tensor(rng.standard_normal((100, 1)))
    assert Ridge().solve(x, noise).norm() < 0.3 * PINV().solve(x, noise).norm()


@pytest.mark.parametrize("regressor", [PINV(), DMD(svd_rank=6), Ridge(1.0)], ids=repr)
def test_every_regressor_finds_a_link_on_held_out_data(linked, regressor):
    result = linked.kausal.conditional_forecast("cause", "effect", regressor=regressor, observable="identity")
    assert ((result.joint - result.observed) ** 2).mean() < ((result.marginal - result.observed) ** 2).mean()
    assert result.attrs["regressor"] == repr(regressor)


@pytest.mark.parametrize("make", [lambda: DMD(0), lambda: Ridge(-1), lambda: PINV(rcond=2)])
def test_bad_settings(make):
    with pytest.raises(ValueError, match=r"(svd_rank|alpha|rcond) must"):
        make()


class Damped(Regressor):
    def solve(self, design, targets):
        return torch.linalg.solve(design.T @ design + 2 * torch.eye(design.shape[1]).to(design), design.T @ targets)


@pytest.mark.parametrize("options", [{}, {"protocol": "paper", "observable": "polynomial"}])
def test_a_subclass_needs_only_solve(linked, options):
    own, built_in = (
        linked.kausal.conditional_forecast("cause", "effect", regressor=regressor, **options).joint
        for regressor in (Damped(), Ridge(2.0))
    )
    np.testing.assert_allclose(own, built_in, atol=1e-6)
