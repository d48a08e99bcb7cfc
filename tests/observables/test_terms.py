import numpy as np
import pytest
import torch

from xkausal._sampling import Sampling
from xkausal.observables.terms import LeadingEOFs, make_terms, plan_terms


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
