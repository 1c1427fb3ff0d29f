"""`sdgmm grm` writes the genetic relationship matrix of PLINK filesets, and its principal components."""

import os
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from typing import IO, Any, cast

import numpy as np

from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import console
from sdgmm._genetics import chromosomes, components, relationships
from sdgmm._genetics.cohort import Cohort, Filters
from sdgmm._running import files
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import Keywords, options_from
from sdgmm._tables.wording import listing
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array, as_bytes
from sdgmm.common.errors import InputError, count_of
from sdgmm.master.options import whole_number

_FEW_FOUNDERS = 50


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "prefixes",
        metavar="PREFIX",
        nargs="+",
        help="PREFIX.bed, .bim and .fam; or one such fileset for each chromosome",
    )
    add(
        "-o",
        "--out",
        metavar="PREFIX",
        required=True,
        help="write PREFIX.grm.bin, .grm.N.bin and .grm.id, as GCTA does",
    )
    add("--mean-impute", action="store_true", help="count a missing call as the mean, as PLINK's meanimpute does")
    add("--pca", metavar="K", type=values.positive, help="also write K components to PREFIX.eigenvec and .eigenval")
    add = parser.add_argument_group("which people and variants, as in PLINK 2").add_argument
    add("--chr-set", metavar="N", type=values.positive, help="the species' autosome pairs; default: 22, as in humans")
    add("--keep", metavar="FILE", action="append", default=[], help="use only these people: lines of FID and IID")
    add("--remove", metavar="FILE", action="append", default=[], help="leave out these people")
    add("--extract", metavar="FILE", action="append", default=[], help="use only the variants with these IDs")
    add("--nonfounders", action="store_true", help="take allele frequencies from everyone, not only from founders")
    job_flags.add_cluster(parser)
    job_flags.add_keywords(parser, without=("modulus", "bound", "leakage", "rtol"))


def run(arguments: Namespace) -> None:
    keywords = job_flags.keywords(arguments)
    options_from(keywords)
    if os.path.basename(arguments.out) in ("", ".", ".."):
        raise InputError(f"--out is a prefix for file names, not a folder; give {os.path.join(arguments.out, 'NAME')}")
    if arguments.chr_set:
        whole_number("--chr-set", arguments.chr_set, 1, chromosomes.MOST_AUTOSOMES)
    filters = Filters(arguments.chr_set, arguments.keep, arguments.remove, arguments.extract, arguments.nonfounders)
    cohort = Cohort(arguments.prefixes, filters)
    people = len(cohort.people)
    suffixes = ["grm.bin", "grm.N.bin", "grm.id", *(["eigenvec", "eigenval"] if arguments.pca else [])]
    names = {suffix: f"{arguments.out}.{suffix}" for suffix in suffixes}
    for name in names.values():
        files.check_writable(name, (".bin", ".id", ".eigenvec", ".eigenval"))
    files.check_room(names["grm.bin"], 8 * triangle.size(people))
    if (arguments.pca or 0) > people:
        raise InputError(f"--pca is {arguments.pca}, but there are only {people} people")
    _describe(cohort, filters)
    if not cohort.variants:
        raise InputError("no variant is left to compute a relationship from")

    with ExitStack() as stack:
        stack.enter_context(job_flags.long_job(arguments))
        found = relationships.survey(cohort)
        if found.unfounded:
            console.notice(
                f"warning: {found.unfounded:,} variants have an allele that no founder has, and add 0; "
                "plink2 --maf removes them, and --nonfounders counts them"
            )
        uncalled = [cohort.people[at][1] for at in np.flatnonzero(found.lacking == len(found.gaps))]
        if uncalled and arguments.pca and not arguments.mean_impute:
            raise InputError(f"{listing(uncalled)} have no calls, so no components; remove them, or give --mean-impute")
        with job_flags.open_cluster(arguments) as cluster, time_limit(keywords.get("timeout")):
            job = cast(Keywords, keywords | {"cluster": cluster})
            matrix, report = relationships.products(cohort, found, job)
            pairwise = found.gaps.any() and not arguments.mean_impute
            both = relationships.both_lack(cohort, found, job) if pairwise else None

        # No file gets its name until all are written.
        out = {suffix: stack.enter_context(files.whole_file(name)) for suffix, name in names.items()}
        unrelatable = 0
        for entries, counts in relationships.normalise(matrix, found, both):
            out["grm.bin"].write(as_bytes(entries.astype("<f4", copy=False)))
            out["grm.N.bin"].write(as_bytes(counts.astype("<f4", copy=False)))
            unrelatable += int(np.count_nonzero(counts == 0))
        _write_lines(out["grm.id"], [list(person) for person in cohort.people])
        if unrelatable and arguments.pca:
            raise InputError("some people have no variant in common, so there are no components; give --mean-impute")
        if arguments.pca:
            _write_components(cohort, *components.leading(matrix, arguments.pca), out)
        for file in out.values():
            file.flush()
    console.report(report)
    if unrelatable:
        console.notice(f"warning: {unrelatable:,} entries are NaN, for people who have no called variant in common")
    console.notice(f"wrote {', '.join(names.values())}")


def _describe(cohort: Cohort, filters: Filters) -> None:
    founders = int(cohort.founders.sum())
    console.notice(
        f"{len(cohort.people):,} people, of whom {founders:,} are founders, and {cohort.variants:,} variants"
    )
    left_out = f"left out {count_of(cohort.left_out.total(), 'variant')}"
    if reasons := ", ".join(f"{count:,} {reason}" for reason, count in cohort.left_out.items()):
        left_out += f": {reasons}"
    if filters.chr_set:
        console.notice(f"{left_out}. With --chr-set {filters.chr_set}, the autosomes are 1 to {filters.chr_set}")
    else:
        console.notice(f"{left_out}. Chromosomes are numbered as in humans; for another species give --chr-set")
    for remark in cohort.remarks():
        console.notice(remark)
    if 0 < cohort.counted.sum() < _FEW_FOUNDERS:
        source = "people" if filters.nonfounders else "founders"
        console.notice(f"warning: allele frequencies from fewer than {_FEW_FOUNDERS} {source} are rough")


def _write_lines(file: IO[Any], lines: list[list[str]]) -> None:
    file.writelines(("\t".join(line) + "\n").encode(errors="surrogateescape") for line in lines)


def _write_components(cohort: Cohort, eigenvalues: Array, vectors: Array, out: dict[str, IO[Any]]) -> None:
    header = ["#FID", "IID", *(f"PC{number + 1}" for number in range(len(eigenvalues)))]
    rows = [[*person, *(f"{x:g}" for x in row)] for person, row in zip(cohort.people, vectors, strict=True)]
    if not cohort.names_families:
        header = ["#IID", *header[2:]]
        rows = [row[1:] for row in rows]
    _write_lines(out["eigenvec"], [header, *rows])
    _write_lines(out["eigenval"], [[f"{value:g}"] for value in eigenvalues])
