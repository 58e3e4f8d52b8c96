"""The report's charts, each as an SVG image in a data URL, where no text can become markup."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from crb.pipeline.arrays import Ints
from crb.pipeline.backtest.intervals import Interval
from crb.pipeline.backtest.result import PolicyResult

COLOURS = {
    "learner": "#0b6e63",
    "paper-learner": "#8a63b8",
    "myopic": "#d98a1f",
    "restless": "#4a8fd0",
    "largest": "#b5483a",
    "random": "#98a1aa",
    "logged": "#26303a",
}
_MUTED = "#5d6873"
_LONGEST_LABEL = 28


def gains_chart(policies: Mapping[str, PolicyResult]) -> str | None:
    return intervals_chart({name: each.kwh_per_signal for name, each in policies.items()}, COLOURS)


def intervals_chart(
    intervals: Mapping[str, Interval | None], colours: Mapping[str, str] | None = None
) -> str | None:
    if not any(intervals.values()):
        return None
    with _style():
        axes = _rows(list(intervals), "kWh a signal, with 95% interval")
        for row, (name, each) in enumerate(intervals.items()):
            if each is None:
                place = axes.get_yaxis_transform()
                axes.text(0.98, row, "cannot tell", transform=place, ha="right", va="center")
                continue
            colour = (colours or {}).get(name, COLOURS["learner"])
            axes.plot([each.low, each.high], [row, row], color=colour, linewidth=2.5, alpha=0.55)
            axes.plot(each.estimate, row, "o", color=colour, markersize=7)
        return _data_url(axes)


def multipliers_chart(multipliers: Mapping[str, float]) -> str | None:
    if not multipliers:
        return None
    with _style():
        axes = _rows(list(multipliers), "λ*, in the program's currency (kWh without prices)")
        bars = axes.barh(
            range(len(multipliers)), list(multipliers.values()), 0.5, color=COLOURS["learner"]
        )
        axes.bar_label(bars, fmt="{:,.3g}", padding=4)
        axes.set_xlim(0, 1.15 * max(multipliers.values()) or 1)
        return _data_url(axes)


def over_time_chart(policies: Mapping[str, PolicyResult], start_us: Ints) -> str | None:
    if all(each.kwh_by_event is None for each in policies.values()):
        return None
    with _style():
        axes = Figure((5.2, 2.9)).subplots()
        for name, each in policies.items():
            if each.kwh_by_event is not None:
                axes.step(
                    start_us.astype("datetime64[us]"),
                    np.cumsum(each.kwh_by_event),
                    where="post",
                    color=COLOURS[name],
                    linewidth=2.2 if name == "learner" else 1.2,
                    zorder=3 if name == "learner" else 2,
                    label=name,
                )
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        axes.set_ylabel("kWh gained so far")
        axes.grid(axis="y")
        axes.legend(frameon=False, fontsize=8.5, ncols=2, columnspacing=1)
        return _data_url(axes)


@contextmanager
def _style() -> Iterator[None]:
    """Ignores the user's matplotlibrc, which might send labels through TeX."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        # Text stays text, so the browser finds the glyphs that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        mpl.rc("svg", fonttype="none", hashsalt="crb")
        mpl.rc("text", parse_math=False, color=_MUTED)
        mpl.rc("font", size=9.5)
        mpl.rc("figure.constrained_layout", use=True)
        mpl.rc("axes", edgecolor="#c9d0d6", labelcolor=_MUTED, axisbelow=True)
        mpl.rc("axes.spines", top=False, right=False, left=False)
        mpl.rc("grid", color="#e8ecef")
        mpl.rc("xtick", color="#c9d0d6", labelcolor=_MUTED)
        mpl.rc("ytick", left=False, labelcolor="#26303a")
        yield


def _rows(labels: list[str], measure: str) -> Axes:
    axes = Figure((5.2, max(0.8 + 0.35 * len(labels), 1.6))).subplots()
    axes.set_yticks(range(len(labels)), [_shortened(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel(measure)
    axes.axvline(0, color=_MUTED, linewidth=0.8)
    axes.grid(axis="x")
    return axes


def _shortened(label: str) -> str:
    label = "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in label)
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[-half:]}"


def _data_url(axes: Axes) -> str:
    figure, image = axes.get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
