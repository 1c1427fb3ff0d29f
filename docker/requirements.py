"""Print what pyproject.toml requires to `build` the package, to `run` all of it, or to run only a `worker`."""

import re
import sys
import tomllib
from pathlib import Path

# The rest reads files, fits models and plans jobs, and a worker never imports it.
WORKER = {"cryptography", "grpcio", "grpcio-health-checking", "numpy", "prometheus-client", "protobuf", "threadpoolctl"}

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
    dependencies = project["project"]["dependencies"]
    groups = {
        "build": project["build-system"]["requires"],
        "run": dependencies,
        "worker": [each for each in dependencies if re.split(r"[^\w.-]", each)[0] in WORKER],
    }
    for name in sys.argv[1:]:
        if name not in groups:
            sys.exit(f"there is no group of packages named {name!r}; choose from {', '.join(groups)}")
        print(*groups[name], sep="\n")
