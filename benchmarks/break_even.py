"""the master's CPU time against t, at s = 16,384 on 9 workers, as a multiple of NumPy's"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sdgmm
from benchmarks.measuring import job_cpu, normal, numpy_cpu, show

ROWS = (256, 512, 1024, 2048, 4096, 6144)
COLOURS = {"float32": "#0072B2", "float64": "#D55E00"}
PICTURE = Path("build/break-even.png")


def measure(cluster: sdgmm.LocalCluster, dtype: str, rows: int) -> float:
    a = normal(rows, 16_384, dtype)
    rounds = 3 if rows <= 1024 else 1
    local, expected = min((numpy_cpu(a) for _ in range(rounds)), key=lambda pair: pair[0])
    master = min(job_cpu(a, expected, cluster, cluster.pids).master for _ in range(rounds))
    show(f"{dtype}, t = {rows}", master / local, f"{master:.2f} s against {local:.2f} s")
    return master / local


def draw(curves: dict[str, list[float]]) -> None:
    figure = Figure((7, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for dtype, ratios in curves.items():
        axes.loglog(ROWS, ratios, "o-", color=COLOURS[dtype], label=dtype)
        if min(ratios) < 1 < max(ratios):
            even = float(np.exp(np.interp(0, -np.log(ratios), np.log(ROWS))))
            print(" ", label := f"{dtype} breaks even at t ≈ {round(even, -2):,.0f}")
            axes.plot(even, 1, "*", color=COLOURS[dtype], markersize=14, label=label)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="t, the number of variables", ylabel="the master's CPU time / NumPy's")
    axes.set_title("Below the line, outsourcing costs the data's owner less (s = 16,384)", fontsize=10)
    axes.set_xticks(ROWS, map(str, ROWS))
    axes.set_yticks(ticks := (0.5, 1, 2, 5, 10), map(str, ticks))
    axes.minorticks_off()
    axes.legend(frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE)
    print(f"  wrote {PICTURE}")


def run() -> None:
    with sdgmm.LocalCluster(9) as cluster:
        draw({dtype: [measure(cluster, dtype, rows) for rows in ROWS] for dtype in COLOURS})
