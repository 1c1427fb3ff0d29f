"""The forest plot of a study's models: a panel for each model, and a line for each term but the intercept."""

import math
from typing import Any

import numpy as np

from sdgmm._cli.results import plots
from sdgmm._statistics.fitting.printing import printable
from sdgmm._study.result_model import INTERCEPT, effects, words_for
from sdgmm._study.results import Model, Results
from sdgmm.common.errors import InputError

_MOST_LINES = 400
_LONGEST_LABEL = 48
_LINE_INCHES = 0.3
# A panel's title, its axis and the axis's label take as much room as this many lines.
_FRAME_LINES = 4
# The axis stops at this ratio and at its inverse, or at this coefficient. An interval beyond it runs off the panel.
_FARTHEST_RATIO = 1e6
_FARTHEST_COEFFICIENT = 1e100
_COLOUR = "#0072B2"


def draw(results: Results, name: str) -> None:
    models = {
        title: model
        for title, model in results.models.items()
        if isinstance(model, Model) and set(model.terms) - {INTERCEPT}
    }
    if not models:
        raise InputError("there is nothing for --plot to draw: no model with a predictor was released")
    heights = [len(set(model.terms) - {INTERCEPT}) for model in models.values()]
    lines = sum(heights) + _FRAME_LINES * len(models)
    if lines > _MOST_LINES:
        raise InputError(
            f"the plot would be {lines:,.0f} lines tall, and the limit is {_MOST_LINES}; write a table with -o"
        )
    longest = max(len(_label(term)) for model in models.values() for term in model.terms)
    figure = plots.new_figure(7 + 0.09 * longest, _LINE_INCHES * lines + 0.2)
    figure.get_layout_engine().set(h_pad=0.08, w_pad=0.1)
    panels = figure.subplots(len(models), 1, squeeze=False, height_ratios=heights)
    for axes, (title, model) in zip(panels[:, 0], models.items(), strict=True):
        _draw_model(axes, title, model)
    plots.save(figure, name)


def _label(text: str) -> str:
    """Return the text, shortened in the middle if need be, since the names of levels differ at their ends."""
    shown = printable(text)
    half = _LONGEST_LABEL // 2
    return shown if len(shown) <= _LONGEST_LABEL else f"{shown[:half]}…{shown[1 - half :]}"


def _draw_model(axes: Any, title: str, model: Model) -> None:
    shown = [effect for effect in effects(model) if effect.term != INTERCEPT]
    ratio = words_for(model).ratio
    ends = np.array([[effect.lower, effect.value, effect.upper] for effect in shown])
    if ratio:
        ends = np.clip(ends, 0.1 / _FARTHEST_RATIO, 10 * _FARTHEST_RATIO)
        _ratio_axis(axes, ends)
    else:
        ends = np.clip(ends, -_FARTHEST_COEFFICIENT, _FARTHEST_COEFFICIENT)
    places = np.arange(len(shown))
    axes.axvline(1 if ratio else 0, color="#777777", linewidth=0.9, linestyle="--")
    axes.hlines(places, ends[:, 0], ends[:, 2], color=_COLOUR, linewidth=1.6)
    axes.plot(ends[:, 1], places, "s", color=_COLOUR, markersize=5)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.set_xlabel(f"{ratio or 'Coefficient'} (95% confidence interval)")
    # Without parse_math=False, Matplotlib would read a name between dollar signs as mathematics.
    heading = f"{_label(title)} (n = {model.observations:,})"
    axes.set_title(heading, loc="left", fontsize=11, fontweight="bold", parse_math=False)
    axes.set_yticks(places, [_label(effect.term) for effect in shown], parse_math=False)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(places, [f"{effect.shown} ({effect.interval})" for effect in shown])
    figures.spines["right"].set_visible(False)
    figures.tick_params(length=0, pad=8)
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right", "top"]].set_visible(False)


def _ratio_axis(axes: Any, ends: Any) -> None:
    """Make the axis logarithmic, wide enough for every interval and for 1, and marked with plain numbers."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

    low = max(np.nanmin(ends, initial=1), 1 / _FARTHEST_RATIO)
    high = min(np.nanmax(ends, initial=1), _FARTHEST_RATIO)
    decades = math.log10(high / low)
    margin = 10 ** (0.05 * decades or 0.1)
    axes.set_xscale("log")
    axes.set_xlim(low / margin, high * margin)
    if decades < 0.8:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,), numticks=8))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
