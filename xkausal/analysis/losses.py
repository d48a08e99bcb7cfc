"""What training did, as labelled curves and in words."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xkausal.koopman.model import Scores


def labelled_loss(values: np.ndarray, dims: Sequence[str], long_name: str) -> xr.DataArray:
    """From (*dims, training or held out, stage) values."""
    stages = ("stage", np.arange(1, 1 + values.shape[-1]), {"long_name": "stage of the training"})
    coords = {"samples": ["training", "held out"], "stage": stages}
    attrs = {"analysis": "loss", "long_name": long_name, "units": "1"}
    return xr.DataArray(values, coords, (*dims, "samples", "stage"), "loss", attrs)


def loss_of_tests(scores: Sequence[Sequence[Scores]]) -> dict[str, xr.DataArray]:
    """The variable that a test with networks adds. `scores` are on (ensemble, time_shift)."""
    losses = [[item.training.losses for item in row if item.training] for row in scores]
    if not losses[0]:
        return {}
    values = np.array([[list(item.values()) for item in row] for row in losses])
    loss = labelled_loss(values, ("ensemble", "time_shift", "network"), "share of the error with no network")
    return {"loss": loss.assign_coords(network=list(losses[0][0]))}


def what_was_learned(scores: Sequence[Sequence[Scores]], shifts: Sequence[int]) -> dict[str, str]:
    """The attribute that a result with networks adds. Of an ensemble, most members must have learned."""
    verdicts = [[item.training.has_learned for item in row if item.training] for row in scores]
    if not verdicts[0]:
        return {}
    found = [str(shift) for shift, share in zip(shifts, np.mean(verdicts, 0), strict=True) if share > 0.5]
    where = f"at time shift {', '.join(found)}"
    return {"learned": f"a link beyond the default's terms, {where}" if found else "nothing beyond the default's terms"}
