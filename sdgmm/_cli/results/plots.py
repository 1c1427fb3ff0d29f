"""The pictures of --plot. Matplotlib is an extra, and is loaded only here."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sdgmm._running import files
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


def check(name: str | None) -> None:
    if name and not find_spec("matplotlib"):
        raise InputError("--plot needs Matplotlib: pip install 'sdgmm[plot]'")
    if name:
        files.check_writable(name, (".png", ".svg", ".pdf"))


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=130, layout="constrained")


def save(figure: Any, name: str) -> None:
    with files.whole_file(name) as file:
        figure.savefig(file, format=Path(name).suffix[1:].lower())


def short_label(name: str) -> str:
    """Return the name shortened, and with nothing that Matplotlib would read as mathematics."""
    return (name if len(name) <= 24 else f"{name[:23]}…").replace("$", r"\$")


def correlations(matrix: Array, names: Sequence[str], name: str) -> None:
    count = len(names)
    side = min(12, 3.5 + 0.4 * count)
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8, label="correlation")
    axes.set_facecolor("#bbbbbb")  # shows through where a variable is constant
    if count <= 60:
        axes.set_xticks(range(count), map(short_label, names), rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(count), map(short_label, names))
    for (row, column), value in np.ndenumerate(matrix) if count <= 20 else ():
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
    save(figure, name)


def components(ratios: Array, loadings: Array, names: Sequence[str], name: str) -> None:
    figure = new_figure(10.5, 4.6)
    left, right = figure.subplots(1, 2)
    numbers = np.arange(1, min(len(ratios), 20) + 1)
    left.bar(numbers, 100 * ratios[:20], color="#0072B2", label="each")
    left.plot(numbers, 100 * ratios[:20].cumsum(), "o-", color="#D55E00", label="cumulative")
    left.set(title="Variance explained (%)", xlabel="component", xticks=numbers, ylim=(0, 104))
    left.legend(frameon=False, loc="center right")
    # Bars, not a biplot: labels at the tips of arrows collide as soon as variables are correlated.
    shown = np.sort(np.argsort(-np.abs(loadings[:2]).max(axis=0))[:20])
    for at, (row, colour) in enumerate(zip(loadings[:2], ("#0072B2", "#E69F00"), strict=False)):
        right.barh(np.arange(len(shown)) + 0.4 * at - 0.2, row[shown], 0.4, color=colour, label=f"PC{at + 1}")
    right.set_yticks(range(len(shown)), [short_label(names[at]) for at in shown])
    right.set(title="Loadings" if len(shown) == len(names) else f"The {len(shown)} largest loadings")
    right.invert_yaxis()
    right.axvline(0, color="black", linewidth=0.8)
    right.legend(frameon=False)
    save(figure, name)
