"""The course of a network's training."""

import itertools
from typing import Any

import xarray as xr

from xkausal.plot import style as st


def plot_loss(result: xr.Dataset | xr.DataArray, *, ax: Any = None, time_shift: int | None = None, **style: Any) -> Any:
    """The training and held-out error of each network, at one shift. A held-out curve below 1 has learned something."""
    loss = st.at(result["loss"] if isinstance(result, xr.Dataset) else result, "time_shift", time_shift)
    loss = loss.mean("ensemble", keep_attrs=True) if "ensemble" in loss.dims else loss
    ax = st.axes(ax, (7, 4.2))
    colours = itertools.cycle((st.BLUE, st.VERMILION, st.GREEN, st.ORANGE))
    for network, colour in zip(
        loss.transpose("network", ...) if "network" in loss.dims else [loss], colours, strict=False
    ):
        for curve in network.transpose("samples", ...) if "samples" in network.dims else [network]:
            names = [str(curve[name].item()) for name in ("network", "samples") if name in curve.coords]
            look = {"color": colour, "linestyle": "--" if "training" in names else "-", "label": ", ".join(names)}
            ax.plot(curve["stage"], curve, **(look | style))
    ax.axhline(1, color="0.4", linewidth=0.6, zorder=0)
    ax.locator_params(axis="x", integer=True)
    when = f", {st.lead_text(loss)}" if "time_shift" in loss.coords else ""
    st.set_texts(
        ax, title=f"Loss{when}", x="Stage of the training", y=str(loss.attrs.get("long_name", "")).capitalize()
    )
    st.legend_below(ax, 2)
    return ax
