"""The class that users hold, and how it shows itself."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import torch
import xarray as xr

from xkausal._checks import confidence_level, counted, whole_number
from xkausal._runtime.devices import own_state, solving_device, to_device
from xkausal.koopman.pretrained import PretrainedFeatures
from xkausal.model import files, forecasts, modes, storage
from xkausal.model.fitted import Fitted, Pretraining
from xkausal.model.new_data import NewData
from xkausal.observables.resolve import pretrained
from xkausal.options import Data, Integers
from xkausal.prepare.metadata import labelled_loss

_MOST_MODES = 5
MOST_MEMBERS = 10**5


def _tables(fitted: Fitted) -> list[list[list[str]]]:
    """The facts, and then two tables with headings."""
    attrs, clock, modes = fitted.attrs, fitted.variables[0].clock, fitted.modes
    members = f", {counted(attrs['n_fitted_members'], 'member')}" * (attrs["n_fitted_members"] > 1)
    shift = counted(attrs["time_shift"] * clock.size, clock.size_unit)
    facts = [
        ["fitted to", f"{attrs['fitted_period']}, {counted(attrs['n_times'], 'step')}{members}"],
        ["removed", attrs["removed"]],
        ["operator", f"observable {attrs['observable']}, {'seasonal' if attrs['seasonal'] else 'no seasons'}, {shift}"],
        ["state", "hidden, and filtered from the data" if fitted.operator.measurement else "as measured"],
        *([["learned", attrs["learned"]]] if "learned" in attrs else []),
        ["stable", "yes" if fitted.is_stable else "NO: a mode grows"],
        *([["decoupled", ", ".join(map(" → ".join, fitted.cuts))]] if fitted.cuts else []),
    ]
    variables = [["variable", "units", "grid", "series", "variance kept"]]
    for variable in fitted.variables:
        about, grid = variable.about, " × ".join(f"{dim} {size}" for dim, size in variable.grid.sizes.items())
        variables.append([about.name, about.units, grid, str(variable.n_series), f"{about.explained_variance:.0%}"])

    def time(rate: float) -> str:
        return f"{clock.size / rate:.3g}" if rate and abs(rate) > clock.size / 999 else f"{clock.size / rate:.0f}"

    spectrum = [["mode", f"period ({clock.size_unit}s)", f"decay ({clock.size_unit}s)", "variance", "residual"]]
    # The largest, since the slowest are often minor.
    for mode in sorted(modes.explained.argsort(descending=True, stable=True)[:_MOST_MODES].tolist()):
        exponent = complex(modes.exponents[mode])
        period, decay = (time(rate) if rate else "∞" for rate in (exponent.imag / (2 * math.pi), -exponent.real))
        spectrum.append([str(mode), period, decay, f"{modes.explained[mode]:.0%}", f"{modes.residuals[mode]:.2f}"])
    if (n_more := len(modes.exponents) - _MOST_MODES) > 0:
        spectrum.append([f"{n_more} smaller", "", "", "", ""])
    return [facts, variables, spectrum]


def _as_text(fitted: Fitted) -> str:
    parts = []
    for table in _tables(fitted):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        parts.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table))
    return "<xkausal.KoopmanModel>\n" + "\n\n".join(parts)


def _as_html(fitted: Fitted) -> str:
    parts = []
    for index, table in enumerate(_tables(fitted)):
        rows = []
        for number, row in enumerate(table):
            tags = ["th" if (number if index else column) == 0 else "td" for column in range(len(row))]
            cells = (f'<{t} style="text-align:left">{html.escape(x)}</{t}>' for t, x in zip(tags, row, strict=True))
            rows.append(f"<tr>{''.join(cells)}</tr>")
        parts.append(f'<table style="margin:0.5em 0">{"".join(rows)}</table>')
    return f"<div><strong>xkausal.KoopmanModel</strong>{''.join(parts)}</div>"


class _NoTraining(ValueError, AttributeError):
    """Also an AttributeError, so that tools which list a model's properties pass over `loss`."""


class KoopmanModel:
    """A fitted Koopman operator, with the climatology, trend and EOFs of its data. No method changes it.

    Get one from `fit_koopman` or `load_model`. Methods that take `data` need the fit's variables, grids, units and time
    step, as a Dataset or a dict. They take `member_dim` where its members lie along another dimension than the fit's.
    """

    def __init__(self, fitted: Fitted) -> None:
        if not isinstance(fitted, Fitted):
            raise TypeError("Get a KoopmanModel from fit_koopman or load_model.")
        self._fitted = fitted

    def __reduce__(self) -> tuple[type, tuple[Fitted]]:
        # Whoever receives it may have no GPU.
        return KoopmanModel, (to_device(self._fitted, torch.device("cpu")),)

    @property
    def variables(self) -> list[str]:
        """Their names, as results and `decouple` use them."""
        return self._fitted.names

    @property
    def is_stable(self) -> bool:
        """Whether no mode grows."""
        return self._fitted.is_stable

    @property
    @own_state()
    def operator(self) -> xr.DataArray:
        """The matrix that advances the state by one `time_shift`, on ``(effect, cause)``, and with seasons ``month``.

        Its series are an index's anomalies, or the amplitudes of a field's `eofs`, each in its variable's units. The
        coordinates ``effect_variable``, ``effect_eof`` and ``effect_std`` describe them, and likewise for ``cause``.
        ``"polynomial"`` and ``"rff"`` add their terms as series. For other nonlinear terms it is the linear part.
        """
        return modes.operator(self._fitted)

    @property
    def eofs(self) -> xr.Dataset:
        """Each variable's patterns, on ``eof`` from 1 and its grid, with a mean square of 1 over the area."""
        return modes.eofs(self._fitted)

    @property
    def regions(self) -> xr.Dataset:
        """For each `Precursors`, its regions numbered from 1, and 0 elsewhere. They take the place of its EOFs."""
        return modes.regions(self._fitted)

    @property
    def loss(self) -> xr.DataArray:
        """A learned dictionary's forecast error over the training, as a share of a linear model's.

        It is on ``samples``, training or held out, and ``stage``. ``.kausal.plot()`` draws it.
        """
        return labelled_loss(self._training().losses.copy(), (), "share of a linear model's error")

    def _training(self) -> Pretraining:
        if self._fitted.training is None:
            raise _NoTraining(
                f"This model has the fixed dictionary {self._fitted.attrs['observable']!r}, and has learned none. Fit "
                "it with observable='mlp' or 'cnn'."
            )
        return self._fitted.training

    def _as_observable(self) -> PretrainedFeatures:
        training = self._training()
        if self._fitted.cuts:
            raise ValueError("A dictionary does not carry a decoupled model's cuts. Pass the model before decouple.")
        attrs, operator = self._fitted.attrs, to_device(self._fitted.operator, torch.device("cpu"))
        members = counted(attrs["n_fitted_members"], "member") + ("" if training.has_gain else " with no gain")
        return PretrainedFeatures(operator, f"{attrs['observable']} of {attrs['model_variables']}, fitted to {members}")

    def _seed(self, seed: int | None) -> int:
        return self._fitted.reading["seed"] if seed is None else whole_number("seed", seed, 0)

    @own_state()
    def spectrum(self, *, confidence: float = 0.95, n_bootstrap: int = 200, seed: int | None = None) -> xr.Dataset:
        """The period and decay time of each mode, slowest decay first, and each conjugate pair once.

        Parameters
        ----------
        confidence : float
            The level of the block-bootstrap intervals. They allow for bias from noise and from time averaging.
        n_bootstrap : int
            The number of refits. 0 leaves the intervals NaN.
        seed : int, optional
            The default is the fit's.

        Returns
        -------
        Dataset
            ``period`` and ``decay_time`` on ``mode``, in time steps, each with ``_lower`` and ``_upper``. The period is
            infinite for a mode that does not oscillate, and the decay time negative for one that grows. ``residual``
            is near 0 for a mode that the data follows, and near 1 for noise. ``explained_variance`` is the mode's
            share of the state's variance. Modes overlap, so the shares need not sum to 1.
        """
        count = whole_number("n_bootstrap", n_bootstrap, 0, maximum=10**6)
        if 0 < count < 20:
            raise ValueError(f"n_bootstrap={count} is too few for an interval. Use 20 or more, or 0 for none.")
        return modes.spectrum(self._fitted, confidence_level(confidence), count, self._seed(seed))

    @own_state()
    def modes(self, *, month: int | None = None) -> xr.Dataset:
        """Each mode's pattern: ``<variable>_amplitude`` and ``<variable>_phase`` on ``mode`` and the variable's grid.

        With the amplitude and phase of `transform`, a mode adds ``sst_amplitude * amplitude * cos(phase - sst_phase)``
        to ``sst``. So a cell with a larger phase peaks later. Phase 0 is the peak of the first variable's leading EOF.

        Parameters
        ----------
        month : int, optional
            For a model with seasons, the pattern in this month. The default is the mean over the year.
        """
        return modes.patterns(self._fitted, month)

    @own_state()
    def transform(self, data: Data, *, member_dim: Hashable | None = None) -> xr.Dataset:
        """Each mode's ``amplitude`` and ``phase`` over time. The amplitude has a mean square of 1 in the fit."""
        return modes.amplitudes(NewData.of(self._fitted, data, member_dim))

    @own_state()
    def optimal_precursor(self, lead: Integers, *, target: Any = None, month: int | None = None) -> xr.Dataset:
        """The small anomaly whose variance grows most, and what it becomes.

        Variance is the mean square over the area, with each variable scaled to a variance of 1.

        Parameters
        ----------
        lead : int or sequence of int
            In time steps.
        target : str, (variable, region), or a list of them, optional
            Count only these variables at the end. The default is all. A pair such as ``("sst", "nino34")`` counts the
            square of that region's mean, in the field's standard deviations.
        month : int, optional
            For a model with seasons, the month of the start. The default is the month of the largest growth.

        Returns
        -------
        Dataset
            ``<variable>_initial``, ``<variable>_final``, and ``growth``, the final variance over the initial one.
        """
        fitted = self._fitted
        result = modes.precursor(
            fitted, fitted.lead_coordinate(lead), month, fitted.names if target is None else target
        )
        return result.squeeze("lead") if isinstance(lead, Integral) else result

    @own_state()
    def forecast(
        self,
        data: Data,
        leads: Integers,
        *,
        n_members: int = 0,
        prescribed: str | Sequence[str] | None = None,
        seed: int | None = None,
        member_dim: Hashable | None = None,
    ) -> xr.Dataset:
        """Forecast from every time of `data`. Each forecast uses the fit, and the data up to its start.

        Parameters
        ----------
        leads : int or sequence of int
            In time steps. Lead 0 is the start as the EOFs see it.
        n_members : int
            Add noise drawn from the fit's held-out residuals, along a dimension ``member``.
        prescribed : str or list of str, optional
            These variables follow `data` over the forecast, and the others respond, as in a pacemaker experiment. The
            others may be NaN after the start. A forecast is NaN from where it needs a value that `data` lacks.
        seed : int, optional
            The default is the fit's.

        Returns
        -------
        Dataset
            Each variable on ``(init, lead)`` and its grid, less whatever the attribute ``removed`` names. It is NaN
            from a start whose data is mostly missing. The coordinate ``out_of_sample`` is false for a start before the
            end of the fit, whose skill is overstated. Fields are lazy if they are large, or if `data` is.
        """
        fitted, lead = self._fitted, self._fitted.lead_coordinate(leads)
        count = whole_number("n_members", n_members, 0, maximum=MOST_MEMBERS)
        named = [] if prescribed is None else fitted.find("prescribed", prescribed)
        followed = sorted({index for place in named for index in fitted.with_lags(place)})
        if len(followed) == len(fitted.names):
            raise ValueError(f"prescribed={prescribed!r} leaves no variable to forecast. Name fewer.")
        new = NewData.of(fitted, data, member_dim)
        return forecasts.forecast(new, lead, count, self._seed(seed), prescribed=followed)

    @own_state()
    def anomalies(self, data: Data, *, member_dim: Hashable | None = None) -> xr.Dataset:
        """`data` less the fit's climatology and trend: what to verify a forecast against."""
        return forecasts.anomalies(NewData.of(self._fitted, data, member_dim), data)

    @own_state()
    def decouple(self, cause: str | Sequence[str], effect: str | Sequence[str]) -> KoopmanModel:
        """A new model in which the effect sees the cause at its mean. Every other link stays as it was fitted.

        Parameters
        ----------
        cause, effect : str or list of str
            With lists, each cause is cut from each effect other than itself. A cause's `Lagged` copies go with it.
        """
        return KoopmanModel(self._fitted.decoupled(cause, effect))

    @own_state()
    def save(self, path: str | os.PathLike | Any) -> None:
        """Write one netCDF file, or zarr if `path` is a zarr store, or a name or URL that ends in ``.zarr``.

        It replaces a saved model and nothing else. A save that fails leaves the earlier model.
        """
        files.write(storage.as_dataset(self._fitted), path)

    @own_state()
    def __repr__(self) -> str:
        return _as_text(self._fitted)

    @own_state()
    def _repr_html_(self) -> str:
        return _as_html(self._fitted)


pretrained.register(KoopmanModel, KoopmanModel._as_observable)


def fitted_of(model: KoopmanModel) -> Fitted:
    return model._fitted


@own_state()
def load_model(path: str | os.PathLike | Any, *, device: str | torch.device = "auto") -> KoopmanModel:
    """Open a model that `KoopmanModel.save` wrote. The file holds only numbers and text, so no code runs."""
    return KoopmanModel(storage.from_dataset(files.read(path), solving_device(device)))
