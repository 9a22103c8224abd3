"""Tables and Dolan–Moré profiles from the rows that a benchmark wrote."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def costs(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """A cost for each problem and solver, which is NaN where the solver failed."""
    solved = rows.assign(cost=rows[column].where(rows["solved"] == 1))
    return solved.pivot(index="problem", columns="solver", values="cost")[rows["solver"].unique()]


def ratios(table: pd.DataFrame, reference: str) -> pd.Series:
    """Geometric means of each solver's cost ÷ the reference's, over the problems both solved."""
    table = table.where(table != 0, 1)  # No iterations, where the start is the answer.
    return np.exp(np.log(table.div(table[reference], axis=0)).mean())


def wins(table: pd.DataFrame) -> pd.Series:
    """The percentage of problems on which each solver was the cheapest, ties included."""
    return 100 * table.eq(table.min(axis=1), axis=0).mean()


def markdown(table: pd.DataFrame, corner: str = "") -> str:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "–" if np.isnan(value) else f"{value:.2f}" if value < 10 else f"{value:.1f}"

    lines = [[corner, *table.columns], ["---"] * (1 + len(table.columns))]
    lines += [[name, *values] for name, *values in table.itertuples()]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def profiles(tables: Mapping[str, pd.DataFrame], path: Path, widest: float = 64) -> None:
    """One performance profile for each titled table of costs, side by side."""
    figure = Figure(figsize=(5 * len(tables) + 1.8, 4.2), layout="constrained")
    panels = figure.subplots(1, len(tables), sharey=True, squeeze=False)[0]
    factors = np.geomspace(1, widest, 400)
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        table = table.where(table != 0, 1)
        relative = table.div(table.min(axis=1), axis=0)
        for solver, style in zip(table.columns, _styles(), strict=False):
            within = (relative[solver].to_numpy()[:, None] <= factors).mean(axis=0)
            axes.step(factors, within, where="post", label=solver, **style)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=title, xlabel="factor τ of the best solver", xlim=(1, widest), ylim=(0, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of problems solved within τ")
    shown = {
        label: line
        for axes in panels
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(shown.values(), shown.keys(), loc="outside right center")
    figure.savefig(path, dpi=100)


def _styles() -> Sequence[dict[str, str]]:
    colours = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00")
    return [{"ls": ls, "color": c} for ls, c in itertools.product(("-", "--", ":"), colours)]
