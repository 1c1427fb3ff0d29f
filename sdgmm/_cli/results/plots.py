"""The pictures of --plot. Matplotlib is an extra, and is loaded only here."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sdgmm._functions.comparison import LARGEST_PARTITIONS, Row
from sdgmm._running import files
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes

# Each scheme's legend, colour and marker. Dashes let coinciding curves show through each other.
_CURVES = {
    "sdgmm1": ("sdgmm1 (paper, scheme I)", "#0072B2", "s", "-"),
    "sdgmm2": ("sdgmm2 (paper, scheme II)", "#56B4E9", "o", "--"),
    "matdot": ("matdot at 2p", "#555555", "^", "-"),
    "dft": ("dft at 2p", "#999999", "v", "-"),
    "lagrange": ("lagrange", "#E69F00", "D", "--"),
    "orthogonal": ("orthogonal", "#D55E00", "o", "-"),
}


def check(name: str | None) -> None:
    if name and not find_spec("matplotlib"):
        raise InputError("--plot needs Matplotlib: pip install 'sdgmm[plot]'")
    if name:
        files.check_writable(name, (".png", ".svg", ".pdf"))


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=130, layout="constrained")


def _save(figure: Any, name: str) -> None:
    with files.whole_file(name) as file:
        figure.savefig(file, format=Path(name).suffix[1:].lower())


def work_factor(name: str) -> int:
    """A full product is twice the work of a Gram matrix, so at equal work such a scheme has 2p partitions."""
    scheme = schemes.named(name)
    return 1 if scheme.outer else scheme.shares


def comparison(rows: Sequence[Row], collusion: int, stragglers: int, name: str) -> None:
    """The paper's figure: lines are predicted, markers measured."""
    figure, ps = _figure(10, 4.4), range(1, LARGEST_PARTITIONS + 1)
    left, right = figure.subplots(1, 2)
    for key, (label, colour, marker, dashes) in _CURVES.items():
        scheme, factor = schemes.named(key), work_factor(key)
        if stragglers and key == "dft":
            continue
        workers = [scheme.workers_needed(factor * p, collusion, stragglers) for p in ps]
        style = {"color": colour, "linestyle": dashes, "linewidth": 1.3}
        left.plot(ps, [count - stragglers for count in workers], **style)
        right.plot(ps, [count / p for count, p in zip(workers, ps, strict=True)], **style)
        left.plot([], [], marker=marker, label=label, **style)
        own = [row for row in rows if row.scheme == key]
        points = {"color": colour, "marker": marker, "linestyle": "", "markersize": 5 if dashes == "--" else 7}
        left.plot([row.partitions / factor for row in own], [row.threshold for row in own], **points)
        right.plot([row.partitions / factor for row in own], [row.upload_per_entry for row in own], **points)
    for axes, title in ((left, "Answers needed"), (right, "Upload, in units of ts")):
        axes.set(title=title, xlabel="p (equal work at each worker)", xticks=ps, ylim=(0, None))
        axes.grid(alpha=0.25)
    left.legend(frameon=False)
    figure.suptitle(f"Collusion X = {collusion}. Lines are predicted; markers were measured on sockets.", fontsize=10)
    _save(figure, name)


def _label(name: str) -> str:
    """Short, and with nothing that Matplotlib would read as mathematics."""
    return (name if len(name) <= 24 else f"{name[:23]}…").replace("$", r"\$")


def correlations(matrix: Array, names: Sequence[str], name: str) -> None:
    count = len(names)
    side = min(12, 3.5 + 0.4 * count)
    figure = _figure(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8, label="correlation")
    axes.set_facecolor("#bbbbbb")  # shows through where a variable is constant
    if count <= 60:
        axes.set_xticks(range(count), map(_label, names), rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(count), map(_label, names))
    for (row, column), value in np.ndenumerate(matrix) if count <= 20 else ():
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
    _save(figure, name)


def components(ratios: Array, loadings: Array, names: Sequence[str], name: str) -> None:
    figure = _figure(10.5, 4.6)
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
    right.set_yticks(range(len(shown)), [_label(names[at]) for at in shown])
    right.set(title="Loadings" if len(shown) == len(names) else f"The {len(shown)} largest loadings")
    right.invert_yaxis()
    right.axvline(0, color="black", linewidth=0.8)
    right.legend(frameon=False)
    _save(figure, name)
