"""`sdgmm grm` against PLINK 2."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from processes import cli

from sdgmm._genetics import components, relationships
from sdgmm._genetics.cohort import Cohort, Filters
from sdgmm.common.errors import InputError

needs_plink = pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
PEOPLE, VARIANTS = 123, 400


def made_up(folder, missing=0.05, uncalled=False, family="f"):
    """With children, sex chromosomes, a monomorphic variant, and one that no founder has."""
    generator = np.random.default_rng(0)
    calls = generator.binomial(2, generator.uniform(0.1, 0.9, VARIANTS), (PEOPLE, VARIANTS)).astype(np.int8)
    calls[100:, ::2] = calls[:23, ::2]
    calls[:, 5] = 2
    calls[generator.random(calls.shape) < missing] = -127
    calls[:100, 7] = -127
    if uncalled:
        calls[50] = -127
    properties = {
        "fid": [family] * PEOPLE,
        "iid": [f"p{at}" for at in range(PEOPLE)],
        "father": ["0"] * 100 + [f"p{at}" for at in range(20)] + ["absent", "0", "0"],
        "mother": ["0"] * 100 + [f"p{at}" for at in range(60, 80)] + ["0", "p99", "p98"],
        "sex": [1] * 55 + [2] * 68,
        "chromosome": np.repeat(["0", "1", "22", "X", "Y", "XY", "MT"], [30, 150, 100, 30, 30, 30, 30]),
        "bp_position": np.arange(VARIANTS) + 1,
    }
    to_bed(folder / "d.bed", calls, properties)
    return folder / "d"


def plink(*arguments, **options):
    command = ["plink2", *map(str, arguments), "--threads", "1", "--memory", "700"]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


def both(prefix, folder, cluster, impute=False, pca=None, shared=(), prefixes=None):
    """Run PLINK on `prefix`, and us on it or on `prefixes`, both with the `shared` flags."""
    modifier = ["meanimpute"] if impute else []
    theirs = ["--make-grm-bin", *modifier, *(["--pca", str(pca), *modifier] if pca else [])]
    plink("--bfile", prefix, *theirs, *shared, "--out", folder / "theirs")
    flags = [*(["--mean-impute"] if impute else []), *(["--pca", pca] if pca else [])]
    flags += [*shared, "--workers", ",".join(cluster.addresses)]
    done = cli("grm", *(prefixes or [prefix]), "--out", folder / "ours", *flags)
    assert done.returncode == 0, done.stderr
    ours, theirs = (np.fromfile(folder / f"{name}.grm.bin", "<f4") for name in ("ours", "theirs"))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=2e-6)
    for suffix in ("grm.N.bin", "grm.id"):
        assert (folder / f"ours.{suffix}").read_bytes() == (folder / f"theirs.{suffix}").read_bytes()
    if pca:
        ours, theirs = (pd.read_csv(folder / f"{name}.eigenvec", sep="\t") for name in ("ours", "theirs"))
        assert ours.columns.tolist() == theirs.columns.tolist()
        assert ours.iloc[:, :-pca].equals(theirs.iloc[:, :-pca])
        assert np.allclose(ours.iloc[:, -pca:].abs(), theirs.iloc[:, -pca:].abs(), rtol=0, atol=1e-5)
        assert np.allclose(np.loadtxt(folder / "ours.eigenval"), np.loadtxt(folder / "theirs.eigenval"), rtol=2e-5)
    return done.stderr


@needs_plink
@pytest.mark.parametrize("impute", [False, True])
def test_hapmap(reference, tmp_path, cluster, impute):
    both(reference / "genotypes" / "hapmap3_chr1", tmp_path, cluster, impute, pca=10)


@needs_plink
@pytest.mark.parametrize("family", ["f", "0"])
def test_relatives_and_sex_chromosomes(tmp_path, cluster, family):
    assert "left out 90 variants" in both(made_up(tmp_path, family=family), tmp_path, cluster, pca=3)


@needs_plink
@pytest.mark.parametrize("centimorgans", [True, False])
def test_variants_at_negative_positions_are_left_out(tmp_path, cluster, centimorgans):
    bim = pd.read_csv(path := made_up(tmp_path).with_suffix(".bim"), sep="\t", header=None)
    bim.loc[40:59, 3] = -1
    (bim if centimorgans else bim.drop(columns=2)).to_csv(path, sep="\t", header=False, index=False)
    assert "left out 110 variants" in both(tmp_path / "d", tmp_path, cluster)


def test_an_allele_that_no_founder_has_gets_a_warning(tmp_path):
    calls = np.array([[0, 2, 0, 1], [0, 2, 0, 0], [1, 2, -127, 2]], np.int8)
    to_bed(tmp_path / "d.bed", calls, {"father": ["0", "0", "iid1"], "chromosome": ["1"] * 4})
    assert "1 variants have an allele that no founder has" in cli("grm", "d", "--out", "d", cwd=tmp_path).stderr
    assert "not a folder" in cli("grm", "d", "--out", "./", cwd=tmp_path).stderr


@needs_plink
def test_a_person_with_no_calls(tmp_path, cluster):
    prefix = made_up(tmp_path, uncalled=True)
    assert f"{PEOPLE} entries are NaN" in both(prefix, tmp_path, cluster)
    both(prefix, tmp_path, cluster, impute=True, pca=2)
    done = cli("grm", prefix, "--out", tmp_path / "none", "--pca", 2)
    assert (done.returncode, "'p50' have no calls" in done.stderr, list(tmp_path.glob("none*"))) == (2, True, [])


def test_counts_at_home_and_from_workers_and_scores_without_c(tmp_path, cluster, monkeypatch):
    fileset = Cohort([str(made_up(tmp_path, missing=0.4))], Filters())
    found, gaps, jobs = relationships.survey(fileset), (fileset.calls(0, VARIANTS) == -127).astype(int), []
    run = relationships.run
    monkeypatch.setattr(relationships, "run", lambda *arguments: jobs.append(1) or run(*arguments))
    for seconds, outsourced in ((0, 0), (1, 1)):
        monkeypatch.setattr(relationships, "_PAIR_SECONDS", seconds)
        counts = relationships.both_lack(fileset, found, {"cluster": cluster})
        assert (counts(slice(9, 40)).tolist(), len(jobs)) == ((gaps.T @ gaps)[9:40, :40].tolist(), outsourced)
    with_c = relationships._looked_up(fileset, found.scores).read(3, 90)
    monkeypatch.setattr(relationships.native, "BYTES", False)
    assert np.array_equal(relationships._looked_up(fileset, found.scores).read(3, 90), with_c)


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda data: data[:-1], "truncated"),
        ("bed", lambda data: b"PK" + data[2:], "not a variant-major"),
        ("fam", lambda data: data + b"f extra 0 0 1 -9\n" * 2, "another fileset"),
        ("fam", lambda data: b"".join(data.splitlines(True)[:-1]), "more people than the 122"),
        ("fam", lambda data: b"f p\n" + data, "line 1 has 2 fields"),
        ("bim", lambda data: b"".join(data.splitlines(True)[:-1]), "399 variants"),
    ],
)
def test_a_damaged_fileset_is_refused(tmp_path, suffix, change, message):
    path = made_up(tmp_path).with_suffix(f".{suffix}")
    path.write_bytes(change(path.read_bytes()))
    done = cli("grm", tmp_path / "d", "--out", tmp_path / "out")
    assert (done.returncode, message in done.stderr, list(tmp_path.glob("*out*"))) == (2, True, []), done.stderr


def test_a_fileset_saved_on_windows_reads_alike(tmp_path):
    prefix = str(made_up(tmp_path))
    plain = Cohort([prefix], Filters())
    for path in (tmp_path / "d.fam", tmp_path / "d.bim"):
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    saved = Cohort([f"{prefix}.bed"], Filters())
    assert (saved.people, saved.left_out) == (plain.people, plain.left_out)
    assert np.array_equal(saved.calls(0, VARIANTS), plain.calls(0, VARIANTS))


def rewrite(path, change):
    """Replace the lines of a PLINK text file, which `change` gets and returns as lists of fields."""
    lines = change([line.split() for line in path.read_text().splitlines()])
    path.write_text("".join(" ".join(line) + "\n" for line in lines), encoding="utf-8")


def numbered(folder, highest):
    """A fileset whose chromosomes are 1 to `highest`, ten variants each and the rest on the first."""
    prefix = made_up(folder)
    codes = sorted([*range(1, highest + 1)] * 10 + [1] * (VARIANTS - 10 * highest))
    rewrite(folder / "d.bim", lambda lines: [[str(code), *line[1:]] for code, line in zip(codes, lines, strict=True)])
    return prefix


@needs_plink
@pytest.mark.parametrize(
    ("highest", "flags", "words"),
    [
        (30, ["--chr-set", 26], "left out 30 variants: 10 on chromosome 27 (X), 10 on chromosome 28 (Y), 10 on"),
        (26, [], "left out 30 variants: 10 on chromosome 23 (X), 10 on chromosome 24 (Y), 10 on chromosome 26 (MT)"),
        pytest.param(26, ["--chr-set", 26], "left out 0 variants", marks=pytest.mark.slow),
        pytest.param(23, ["--chr-set", 19], "10 on chromosome 20 (X)", marks=pytest.mark.slow),
    ],
)
def test_other_species(tmp_path, cluster, highest, flags, words):
    said = both(numbered(tmp_path, highest), tmp_path, cluster, shared=flags)
    assert words in said
    assert "--chr-set" in said


@pytest.mark.parametrize(("autosomes", "words"), [(None, "chromosome 27, but for humans"), (24, "29, but with --chr")])
def test_a_chromosome_beyond_the_set_is_refused(tmp_path, autosomes, words):
    with pytest.raises(InputError, match=f"{words}.*give --chr-set"):
        Cohort([str(numbered(tmp_path, 29))], Filters(chr_set=autosomes))


def under(header, *columns):
    return lambda lines: [["##", "a", "comment"], header.split(), *([line[at] for at in columns] for line in lines)]


@needs_plink
@pytest.mark.parametrize(
    "change",
    [
        under("#FID IID PAT MAT SEX PHENO1", *range(6)),
        lambda lines: [[line[0], f"{line[1]}\u00a0b\u2003c\u0085d", *line[2:]] for line in lines],
        pytest.param(under("#IID SEX MAT PAT", 1, 4, 3, 2), marks=pytest.mark.slow),
        pytest.param(under("#FID IID SEX", 0, 1, 4), marks=pytest.mark.slow),
    ],
)
def test_headers_and_odd_spaces_in_a_fam(tmp_path, cluster, change):
    prefix = made_up(tmp_path)
    rewrite(tmp_path / "d.fam", change)
    rewrite(tmp_path / "d.bim", under("#CHROM POS ID ALT REF", 0, 3, 1, 4, 5))
    both(prefix, tmp_path, cluster, pca=2)


def lists(folder):
    """Write a file for each filter, with IDs out of order, repeated and unknown."""
    (folder / "keep").write_text("#FID IID\n" + "".join(f"f p{at}\n" for at in [*range(122, 8, -1), 50, 999]))
    (folder / "remove").write_text("f p10 more fields\nf p101\np11\ng p12\n")
    (folder / "extract").write_text("".join(f"sid{at} sid{at + 1}\n" for at in range(1, 500, 3)))
    return [part for name in ("keep", "remove", "extract") for part in (f"--{name}", folder / name)]


@needs_plink
@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--keep", "--remove", "--extract", "--nonfounders"])
def test_each_filter_alone(tmp_path, cluster, flag):
    lists(tmp_path)
    shared = [flag] if flag == "--nonfounders" else [flag, tmp_path / flag[2:]]
    both(made_up(tmp_path), tmp_path, cluster, pca=2, shared=shared)


@needs_plink
@pytest.mark.parametrize("header", ["", "#IID SEX\n"])
def test_a_list_without_families_names_people_of_the_family_0(tmp_path, header):
    prefix = made_up(tmp_path, family="0")
    (tmp_path / "keep").write_text(header + "".join(f"p{at}{' 1' if header else ''}\n" for at in (7, 3, 90)))
    plink("--bfile", prefix, "--keep", tmp_path / "keep", "--make-just-fam", "--out", tmp_path / "kept")
    theirs = [tuple(line.split()[:2]) for line in (tmp_path / "kept.fam").read_text().splitlines()]
    assert Cohort([str(prefix)], Filters(keep=[tmp_path / "keep"])).people == theirs
    assert len(theirs) == 3


def by_chromosome(prefix):
    """Let PLINK cut the fileset. One piece has only X, Y and MT, and one has its people in another order."""
    pieces = {"a": ["0-1"], "b": ["X,Y,MT"], "c": ["22", "--indiv-sort", "ascii"], "e": ["XY"]}
    for name, flags in pieces.items():
        plink("--bfile", prefix, "--chr", *flags, "--make-bed", "--out", prefix.with_name(name))
    return [str(prefix.with_name(name)) for name in pieces]


@needs_plink
@pytest.mark.parametrize("filtered", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_fileset_for_each_chromosome(tmp_path, cluster, filtered):
    prefix = made_up(tmp_path)
    shared = [*lists(tmp_path), "--nonfounders"] if filtered else []
    said = both(prefix, tmp_path, cluster, pca=2, shared=shared, prefixes=by_chromosome(prefix))
    for words in ("left out 11 of the people", "--keep lists 1 ID that", "133 not listed by --extract"):
        assert (words in said) == filtered


@needs_plink
def test_filesets_that_do_not_belong_together(tmp_path):
    whole = made_up(tmp_path)
    first, _, other, _ = by_chromosome(whole)
    assert "180 variants will count again" in Cohort([first, str(whole)], Filters()).remarks()[0]
    with pytest.raises(InputError, match="given 2 times"):
        Cohort([first, f"{first}.bed"], Filters())
    rewrite(tmp_path / "c.fam", lambda lines: [["f", "p0", "p5", *lines[0][3:]], *lines[1:]])
    with pytest.raises(InputError, match="disagree on who has parents"):
        Cohort([first, other], Filters())
    rewrite(tmp_path / "c.fam", lambda lines: [["f", "stranger", *lines[0][2:]], *lines[1:]])
    with pytest.raises(InputError, match=r"differ in 2, such as 'f p0'.*--keep"):
        Cohort([first, other], Filters())
    (tmp_path / "ids").write_text("f p0\nf stranger\n")
    assert len(Cohort([first, other], Filters(remove=[tmp_path / "ids"])).people) == PEOPLE - 1


def test_filters_that_leave_nothing(tmp_path):
    prefix = made_up(tmp_path)
    (tmp_path / "ids").write_text("p1\np2\n")
    with pytest.raises(InputError, match=r"leave none of the 123 people.*family ID"):
        Cohort([str(prefix)], Filters(keep=[tmp_path / "ids"]))
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        Cohort([str(prefix)], Filters(remove=[tmp_path / "absent"]))
    done = cli("grm", prefix, "--out", tmp_path / "out", "--extract", tmp_path / "ids")
    assert (done.returncode, "400 not listed by --extract" in done.stderr) == (2, True)


def write_vcf(path):
    """Write a file with no IDs, a third allele, a half call, X and a contig, and return the usable calls."""
    calls = np.random.default_rng(0).binomial(2, 0.4, (43, 60))
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
    lines.append("#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"s_{at}_x" for at in range(60)))
    for at, row in enumerate(calls):
        genotypes = [("0/0", "0/1", "1/1")[call] for call in row]
        genotypes[0] = {40: "1/2", 41: "0/."}.get(at, genotypes[0])
        chromosome = {41: "chrX", 42: "chrUn_1"}.get(at, "chr1")
        alleles = {3: "A " + "AC" * 80, 40: "A C,G"}.get(at, "A C")
        lines.append(f"{chromosome} {1000 * at + 1} . {alleles} . . . GT {' '.join(genotypes)}")
    path.write_text("".join(line.replace(" ", "\t") + "\n" for line in lines))
    return np.delete(calls, [40, 41], axis=0)


@needs_plink
@pytest.mark.parametrize(
    ("given", "making"),
    [
        ("my raw.vcf", None),
        ("my raw", None),
        ("p q", ["--make-pgen"]),
        ("p q.pgen", ["--make-pgen", "vzs"]),
        ("p q.vcf.gz", ["--export", "vcf", "bgz"]),
    ],
)
def test_the_conversion_in_the_message_runs_as_written(tmp_path, monkeypatch, given, making):
    monkeypatch.chdir(tmp_path)
    calls = write_vcf(tmp_path / "my raw.vcf")
    if making:
        plink("--vcf", "my raw.vcf", "--vcf-half-call", "m", "--allow-extra-chr", *making, "--out", "p q")
    with pytest.raises(InputError, match="convert it with: plink2") as refusal:
        Cohort([given], Filters())
    command = shlex.split(str(refusal.value).partition("with: ")[2])
    plink(*command[1:])
    assert np.array_equal(Cohort([command[-1]], Filters()).calls(0, 99), calls)


@needs_plink
@pytest.mark.slow
@pytest.mark.parametrize("source", ["--vcf", "--pfile"])
def test_the_recipe_in_the_docs_runs_as_written(tmp_path, cluster, source):
    page = (Path(__file__).parents[3] / "docs" / "genetics.md").read_text()
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)).replace("\\\n", "").splitlines()
    write_vcf(tmp_path / "made.vcf")
    making = ["--export", "vcf", "bgz"] if source == "--vcf" else ["--make-pgen"]
    plink("--vcf", "made.vcf", "--vcf-half-call", "m", "--allow-extra-chr", *making, "--out", "raw", cwd=tmp_path)
    other = {"--vcf": "--pfile", "--pfile": "--vcf"}[source]
    for line in lines:
        if line.startswith("plink2") and other not in line.split():
            subprocess.run(line, shell=True, cwd=tmp_path, check=True, capture_output=True)
    ours = shlex.split(next(line for line in lines if line.startswith("sdgmm")))
    done = cli(*ours[1 : ours.index("--workers") + 1], ",".join(cluster.addresses), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    theirs = ["--extract", "pruned.prune.in", "--allow-extra-chr", "--make-grm-bin", "--out", "theirs"]
    plink("--bfile", "cohort", *theirs, cwd=tmp_path)
    matrices = [np.fromfile(tmp_path / f"{name}.grm.bin", "<f4") for name in ("cohort", "theirs")]
    np.testing.assert_allclose(*matrices, rtol=0, atol=2e-6)


@pytest.mark.parametrize("spectrum", [np.linspace(1, 2, 500), [9.0] * 4 + [1.0] * 496, [5.0, 4] + [0.0] * 498])
def test_the_solver_finds_flat_repeated_and_vanishing_eigenvalues(spectrum):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 500)))[0]
    matrix = rotation * spectrum @ rotation.T
    values, vectors = components.leading(np.tril(matrix), 6)
    assert np.allclose(values, np.sort(spectrum)[::-1][:6], atol=1e-9)
    assert np.allclose(matrix @ vectors, vectors * values, atol=1e-7)
    assert np.allclose(vectors.T @ vectors, np.eye(6))
