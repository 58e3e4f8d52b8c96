"""Draws the paper's three figures, with a column for each scenario."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from crb.pipeline.atomic import atomic_write
from crb.pipeline.simulation.figures import FleetResult, Results

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")


def draw_figures(results: dict[str, Results], folder: Path) -> list[Path]:
    multipliers, sizes, policies = (
        Figure(figsize=(5.5 * len(results), height), layout="constrained") for height in (4, 7, 4)
    )
    for column, (name, result) in enumerate(results.items(), start=1):
        _multipliers(_panel(multipliers, (1, len(results), column), name), result)
        _policies(_panel(policies, (1, len(results), column), name), result)
        for row, (contexts, fleets) in enumerate(result.by_size.items()):
            place = len(result.by_size), len(results), row * len(results) + column
            _sizes(_panel(sizes, place, f"{name}, {contexts} contexts"), fleets)

    paths = []
    for name, figure in (
        ("multipliers", multipliers),
        ("optimality", sizes),
        ("policies", policies),
    ):
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
        paths.append(folder / f"paper-{name}.png")
        with atomic_write(paths[-1]) as file:
            figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return paths


def _panel(figure: Figure, place: tuple[int, int, int], title: str) -> Axes:
    axes = figure.add_subplot(*place)
    axes.set_title(title, loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    return axes


def _multipliers(axes: Axes, result: Results) -> None:
    for context, (path, colour) in enumerate(zip(result.path.T, _COLOURS, strict=True)):
        axes.plot(path, color=colour, label=f"context {context}")
        axes.axhline(result.exact.multipliers[context], color=colour, linestyle=":", linewidth=1)
    axes.plot([], [], ":", color="0.3", label="λ*")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Iteration of Algorithm 1", ylabel="Multiplier (kWh a signal)", ylim=(0, None))


def _sizes(axes: Axes, fleets: list[FleetResult]) -> None:
    users = np.array([fleet.users for fleet in fleets])
    earned = np.array([fleet.index.discounted_kwh for fleet in fleets]) / users
    errors = np.array([1.96 * (fleet.index.standard_error or 0) for fleet in fleets]) / users
    axes.plot(users, [fleet.bound for fleet in fleets] / users, "s--", color="0.3", label="bound")
    label = "index policy, with its 95% interval"
    axes.errorbar(users, earned, errors, fmt="o-", color=_COLOURS[0], capsize=3, label=label)
    axes.set(xscale="log", xlabel="Users, and the share of the bound reached")
    axes.set_ylabel("Discounted kWh a user")
    axes.set_xticks(users, [f"{fleet.users}\n{fleet.share_of_bound:.1%}" for fleet in fleets])
    axes.minorticks_off()


def _policies(axes: Axes, result: Results) -> None:
    for (name, earnings), colour in zip(result.policies.items(), _COLOURS, strict=False):
        by_round = earnings.discounted_by_round
        axes.plot(np.arange(len(by_round)) + 1, by_round, ".", color=colour, ms=3, label=name)
        axes.axhline(earnings.discounted_kwh, color=colour, linewidth=1.2)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set(xlabel="Round (lines are means)", ylabel="Discounted kWh", ylim=(0, None))
