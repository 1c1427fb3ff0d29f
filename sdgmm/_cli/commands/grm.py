"""sdgmm grm"""

import os
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from typing import IO, Any, cast

import numpy as np

from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import console
from sdgmm._genetics import components, relationships
from sdgmm._genetics.fileset import Fileset
from sdgmm._running import files
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import Keywords, options_from
from sdgmm._tables.wording import listing
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array, as_bytes
from sdgmm.common.errors import InputError

_FEW_FOUNDERS = 50


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("prefix", metavar="PREFIX", help="of a PLINK fileset: PREFIX.bed, .bim and .fam")
    add(
        "-o",
        "--out",
        metavar="PREFIX",
        required=True,
        help="write PREFIX.grm.bin, .grm.N.bin and .grm.id, as GCTA does",
    )
    add("--mean-impute", action="store_true", help="count a missing call as the mean, as PLINK's meanimpute does")
    add("--pca", metavar="K", type=values.positive, help="also write K components to PREFIX.eigenvec and .eigenval")
    job_flags.add_cluster(parser)
    job_flags.add_keywords(parser, without=("modulus", "bound", "leakage", "rtol"))


def run(arguments: Namespace) -> None:
    keywords = job_flags.keywords(arguments)
    options_from(keywords)
    if os.path.basename(arguments.out) in ("", ".", ".."):
        raise InputError(f"--out is a prefix for file names, not a folder; give {os.path.join(arguments.out, 'NAME')}")
    fileset = Fileset(arguments.prefix)
    people = len(fileset.people)
    suffixes = ["grm.bin", "grm.N.bin", "grm.id", *(["eigenvec", "eigenval"] if arguments.pca else [])]
    names = {suffix: f"{arguments.out}.{suffix}" for suffix in suffixes}
    for name in names.values():
        files.check_writable(name, (".bin", ".id", ".eigenvec", ".eigenval"))
    files.check_room(names["grm.bin"], 8 * triangle.size(people))
    if (arguments.pca or 0) > people:
        raise InputError(f"--pca is {arguments.pca}, but there are only {people} people")
    _describe(fileset)

    with ExitStack() as stack:
        stack.enter_context(console.progress_bar())
        found = relationships.survey(fileset)
        if found.unfounded:
            console.notice(
                f"warning: {found.unfounded:,} variants have an allele that no founder has, and add 0; "
                "plink2 --maf removes them"
            )
        uncalled = [fileset.people[at][1] for at in np.flatnonzero(found.lacking == len(found.gaps))]
        if uncalled and arguments.pca and not arguments.mean_impute:
            raise InputError(f"{listing(uncalled)} have no calls, so no components; remove them, or give --mean-impute")
        with job_flags.open_cluster(arguments) as cluster, time_limit(keywords.get("timeout")):
            job = cast(Keywords, keywords | {"cluster": cluster})
            matrix, report = relationships.products(fileset, found, job)
            pairwise = found.gaps.any() and not arguments.mean_impute
            both = relationships.both_lack(fileset, found, job) if pairwise else None

        # No file gets its name until all are written.
        out = {suffix: stack.enter_context(files.whole_file(name)) for suffix, name in names.items()}
        unrelatable = 0
        for entries, counts in relationships.normalise(matrix, found, both):
            out["grm.bin"].write(as_bytes(entries.astype("<f4", copy=False)))
            out["grm.N.bin"].write(as_bytes(counts.astype("<f4", copy=False)))
            unrelatable += int(np.count_nonzero(counts == 0))
        _write_lines(out["grm.id"], [list(person) for person in fileset.people])
        if unrelatable and arguments.pca:
            raise InputError("some people have no variant in common, so there are no components; give --mean-impute")
        if arguments.pca:
            _write_components(fileset, *components.leading(matrix, arguments.pca), out)
        for file in out.values():
            file.flush()
    console.report(report)
    if unrelatable:
        console.notice(f"warning: {unrelatable:,} entries are NaN, for people who have no called variant in common")
    console.notice(f"wrote {', '.join(names.values())}")


def _describe(fileset: Fileset) -> None:
    founders, used = int(fileset.founders.sum()), len(fileset.variants)
    console.notice(f"{len(fileset.people):,} people, of whom {founders:,} are founders, and {used:,} variants")
    if used < fileset.listed_variants:
        console.notice(f"left out {fileset.listed_variants - used:,} variants on X, Y or MT, or at negative positions")
    if 0 < founders < _FEW_FOUNDERS:
        console.notice(f"warning: allele frequencies from fewer than {_FEW_FOUNDERS} founders are rough")


def _write_lines(file: IO[Any], lines: list[list[str]]) -> None:
    file.writelines(("\t".join(line) + "\n").encode(errors="surrogateescape") for line in lines)


def _write_components(fileset: Fileset, eigenvalues: Array, vectors: Array, out: dict[str, IO[Any]]) -> None:
    header = ["#FID", "IID", *(f"PC{number + 1}" for number in range(len(eigenvalues)))]
    rows = [[*person, *(f"{x:g}" for x in row)] for person, row in zip(fileset.people, vectors, strict=True)]
    _write_lines(out["eigenvec"], [header, *rows])
    _write_lines(out["eigenval"], [[f"{value:g}"] for value in eigenvalues])
