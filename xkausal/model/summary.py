"""A model as text and as HTML."""

import html
import math

from xkausal._checks import counted
from xkausal.model.fitted import Fitted

_MOST_MODES = 5


def _tables(fitted: Fitted) -> list[list[list[str]]]:
    """The facts, and then two tables with headings."""
    attrs, clock, modes = fitted.attrs, fitted.variables[0].clock, fitted.modes
    members = f", {counted(attrs['n_fitted_members'], 'member')}" * (attrs["n_fitted_members"] > 1)
    shift = counted(attrs["time_shift"] * clock.size, clock.size_unit)
    facts = [
        ["fitted to", f"{attrs['fitted_period']}, {counted(attrs['n_times'], 'step')}{members}"],
        ["removed", attrs["removed"]],
        ["operator", f"observable {attrs['observable']}, {'seasonal' if attrs['seasonal'] else 'no seasons'}, {shift}"],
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

    spectrum = [["mode", f"period ({clock.size_unit}s)", f"decay ({clock.size_unit}s)", "residual"]]
    for mode, exponent in enumerate(modes.exponents[:_MOST_MODES].tolist()):
        period, decay = (time(rate) if rate else "∞" for rate in (exponent.imag / (2 * math.pi), -exponent.real))
        spectrum.append([str(mode), period, decay, f"{modes.residuals[mode]:.2f}"])
    if (n_more := len(modes.exponents) - _MOST_MODES) > 0:
        spectrum.append([f"{n_more} more", "", "", ""])
    return [facts, variables, spectrum]


def as_text(fitted: Fitted) -> str:
    parts = []
    for table in _tables(fitted):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        parts.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table))
    return "<xkausal.KoopmanModel>\n" + "\n\n".join(parts)


def as_html(fitted: Fitted) -> str:
    parts = []
    for index, table in enumerate(_tables(fitted)):
        rows = []
        for number, row in enumerate(table):
            tags = ["th" if (number if index else column) == 0 else "td" for column in range(len(row))]
            cells = (f'<{t} style="text-align:left">{html.escape(x)}</{t}>' for t, x in zip(tags, row, strict=True))
            rows.append(f"<tr>{''.join(cells)}</tr>")
        parts.append(f'<table style="margin:0.5em 0">{"".join(rows)}</table>')
    return f"<div><strong>xkausal.KoopmanModel</strong>{''.join(parts)}</div>"
