"""The pictures of `sdgmm compare`."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from sdgmm._cli.results.plots import new_figure, save, short_label
from sdgmm._cli.results.runs import megabits
from sdgmm._functions.comparison import LARGEST_PARTITIONS, MeasuredRun, Series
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
_OTHER_COLOURS = ("#009E73", "#CC79A7", "#000000", "#882255", "#999933")


def _looks(found: Sequence[Series]) -> dict[str, dict[str, str]]:
    """Return the label, colour, marker and dashes of each scheme that ran."""
    looks = {}
    others = cycle(_OTHER_COLOURS)
    for name in dict.fromkeys(series.first.scheme for series in found):
        _, colour, marker, dashes = _CURVES.get(name) or (name, next(others), "X", "-")
        looks[name] = {"label": short_label(name), "color": colour, "marker": marker, "linestyle": dashes}
    return looks


def work_factor(name: str) -> int:
    """Return how many times as many partitions the scheme needs for its workers to do equal work.

    A full product is twice the work of a Gram matrix, so a scheme with two shares is compared at 2p.
    """
    scheme = schemes.named(name)
    return 1 if scheme.outer else scheme.shares


def costs(found: Sequence[Series], collusion: int, stragglers: int, name: str) -> None:
    """Draw the paper's figure of threshold and upload against p. Lines are predicted, and markers measured."""
    figure = new_figure(10, 4.4)
    ps = range(1, LARGEST_PARTITIONS + 1)
    (left, right) = figure.subplots(1, 2)
    rows = [series.first for series in found]
    for key, (label, colour, marker, dashes) in _CURVES.items():
        scheme = schemes.named(key)
        factor = work_factor(key)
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
    for key, look in _looks(found).items():
        if key.startswith("table:"):
            own = [row for row in rows if row.scheme == key]
            left.plot(own[0].partitions, own[0].threshold, markersize=9, **look | {"linestyle": ""})
            right.plot(own[0].partitions, own[0].upload_per_entry, markersize=9, **look | {"linestyle": ""})
    for axes, title in ((left, "Answers needed"), (right, "Upload, in units of ts")):
        axes.set(title=title, xlabel="p (equal work at each worker)", xticks=ps, ylim=(0, None))
        axes.grid(alpha=0.25)
    left.legend(frameon=False)
    figure.suptitle(f"Collusion X = {collusion}. Lines are predicted; markers were measured on sockets.", fontsize=10)
    save(figure, name)


def times(found: Sequence[Series], name: str) -> None:
    """Draw seconds against p on the slowest link, and against the link's rate at each scheme's largest p."""
    rates = sorted({series.first.uplink for series in found if series.first.uplink})
    figure = new_figure(10 if len(rates) > 1 else 6, 4.4)
    by_p, *others = figure.subplots(1, 2 if len(rates) > 1 else 1, squeeze=False)[0]
    for scheme, look in _looks(found).items():
        own = [series for series in found if series.first.scheme == scheme]
        largest = max(series.first.partitions for series in own)
        _curve(by_p, [s for s in own if s.first.uplink == min(rates, default=None)], lambda row: row.partitions, look)
        for by_rate in others:
            own_look = look | {"label": f"{look['label']}, p = {largest}"}
            _curve(
                by_rate, [s for s in own if s.first.partitions == largest], lambda r: megabits(r.uplink or 0), own_look
            )
    link = f" at {megabits(rates[0]):g} Mbit/s" if rates else ""
    by_p.set(title=f"Seconds{link}", xlabel="p", xticks=sorted({series.first.partitions for series in found}))
    for by_rate in others:
        by_rate.set(title="Seconds against the link's rate", xlabel="Mbit/s", xscale="log")
        by_rate.set_xticks([megabits(rate) for rate in rates], [f"{megabits(rate):g}" for rate in rates])
        by_rate.minorticks_off()
    for axes in (by_p, *others):
        axes.set_ylim(0, None)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    runs = max((len(series.runs) for series in found), default=1)
    note = f"Markers are medians of {runs} runs; bands reach the 95th percentile." if runs > 1 else "One run each."
    figure.suptitle(note, fontsize=10)
    save(figure, name)


def _curve(axes: Any, points: list[Series], position: Callable[[MeasuredRun], float], look: dict[str, str]) -> None:
    points = sorted(points, key=lambda series: position(series.first))
    x = [position(series.first) for series in points]
    medians = [series.seconds(50) for series in points]
    axes.plot(x, medians, linewidth=1.3, **look)
    axes.fill_between(x, medians, [series.seconds(95) for series in points], color=look["color"], alpha=0.15, lw=0)
