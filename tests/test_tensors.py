import pytest
import torch

from xkausal._tensors import in_parts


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
