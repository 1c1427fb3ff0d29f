"""Print everything that a program can name, one fact to a line. It runs under any release."""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import typing
from pathlib import Path

import sdgmm
import sdgmm.sklearn

COMMANDS_WITH_JSON = [
    "gram d.csv",
    "cov d.csv",
    "corr d.csv",
    "pca d.csv",
    "regress d.csv --target y",
    "plan --shape 3x9 --workers 3",
    "status",
    "compare --shape 2x9 --schemes lagrange",
]


def parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind == parameter.VAR_KEYWORD:
            for keywords in typing.get_args(parameter.annotation):
                yield from (f"{name}({keyword}=)" for keyword in keywords.__annotations__)
            continue
        yield f"{name}({parameter.name}=)"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{name}({parameter.name} at {position})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}={parameter.default!r})"


def members(name, value):
    yield from (f"{name}.{member}" for member in dir(value) if not member.startswith("_"))
    if dataclasses.is_dataclass(value):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))


def python_names(cluster):
    for module in (sdgmm, sdgmm.sklearn):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__)
            else:
                yield from parameters(name, value)
                yield from members(name, value)
    x, y = [[1.0, 0], [2, 1], [4, 1], [5, 3]], [1.0, 2, 3, 5]
    yield from members("cluster", cluster)
    yield from members("plan", sdgmm.plan((3, 9), 3))
    yield from members("fit", sdgmm.lstsq(x, y, cluster=cluster))
    for name in sdgmm.sklearn.__all__:
        yield from members(f"fitted {name}", getattr(sdgmm.sklearn, name)(cluster=cluster).fit(x, y))


def output(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "sdgmm", *arguments], capture_output=True, text=True, check=True
    ).stdout


def flags():
    for command in re.findall(r"^    (\w+)", output("--help"), re.MULTILINE):
        usage = output(command, "--help").split("\n\n", 1)[1]
        for line in re.findall(r"^  (-.*?)(?:  |$)", usage, re.MULTILINE):
            for flag, choices in re.findall(r"(?<!\S)(--?[a-z][\w-]*)(?: \{(.*?)\})?", line):
                yield from (f"sdgmm {command} {flag} {choice}".strip() for choice in ["", *choices.split(",")])


def keys(prefix, document):
    if isinstance(document, list):
        for item in document:
            yield from keys(prefix, item)
    elif isinstance(document, dict) and not prefix.endswith("_by_worker"):
        for key, value in document.items():
            yield f"{prefix}.{key}"
            yield from keys(f"{prefix}.{key}", value)


def json_keys(cluster):
    Path("d.csv").write_text("x,y\n1,2\n2,5\n4,7\n")
    for command in COMMANDS_WITH_JSON:
        place = [] if command.startswith("plan") else ["--workers", ",".join(cluster.addresses)]
        yield from keys(f"sdgmm {command.split()[0]} --json", json.loads(output(*command.split(), *place, "--json")))


if __name__ == "__main__":
    with sdgmm.LocalCluster(3) as local:
        print(*python_names(local), *flags(), *json_keys(local), sep="\n")
