"""Ways to watch an analysis from outside: through an observable of the user's, and through torch's own hook."""

import numpy as np
import torch

from xkausal.observables import Observable


def watching(on_surrogates, lift=lambda states: states[..., -1:]):
    """An observable for protocol="paper", whose `lift` gets each batch of (surrogate, row, channel) values."""

    class Watching(Observable):
        def lift(self, states):
            if states.ndim == 3:
                on_surrogates(states)
            return lift(states)

    return Watching()


def with_surrogates(ds, lift=lambda states: states[..., -1:], permutation=slice(None), **options):
    """The paper's test, and the (surrogate, row, channel) values that it saw: the effect's, and then the cause's."""
    seen, options = [], {"time_shifts": 1, "chunks": 1000, "anomalies": False, **options}
    test = ds.kausal.permutation_test(
        "cause", "effect", protocol="paper", observable=watching(seen.append, lift), **options
    )
    assert not seen, "the surrogates are lazy"
    null = test.null_distribution[permutation].compute(scheduler="synchronous")
    return null, np.concatenate(seen)


class TorchCalls(torch.overrides.TorchFunctionMode):
    """Counts those of this thread."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))
