"""Draw the manual's two pictures of the schemes, into the current folder. It needs the extra [plot], and a few minutes.

comparison.png has the answers needed and the upload. times.png has the time behind a limited link, with workers that
straggle, and times.csv every run behind it.
"""

import subprocess
import sys

EXPERIMENTS = [
    "--local 42 --plot comparison.png",
    "--local 14 --shape 32x8400 --schemes orthogonal,lagrange,sdgmm2,matdot --uplink 25Mbit,100Mbit,400Mbit "
    "--delay 0.02 --delay-tail 0.03 --delay-seed 1 --repeat 5 --plot-time times.png -o times.csv",
]

for flags in EXPERIMENTS:
    print(f"\n$ sdgmm compare {flags}", flush=True)
    subprocess.run([sys.executable, "-m", "sdgmm", "compare", *flags.split()], check=True)
