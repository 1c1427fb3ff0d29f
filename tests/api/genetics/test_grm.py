"""`sdgmm grm` against PLINK 2."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from processes import cli

from sdgmm._genetics import components, relationships
from sdgmm._genetics.fileset import Fileset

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


def both(prefix, folder, cluster, impute=False, pca=None):
    modifier = ["meanimpute"] if impute else []
    theirs = ["--make-grm-bin", *modifier, *(["--pca", str(pca), *modifier] if pca else [])]
    subprocess.run(["plink2", "--bfile", prefix, *theirs, "--out", folder / "theirs"], check=True, capture_output=True)
    flags = [*(["--mean-impute"] if impute else []), *(["--pca", pca] if pca else [])]
    done = cli("grm", prefix, "--out", folder / "ours", "--workers", ",".join(cluster.addresses), *flags)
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
    fileset = Fileset(str(made_up(tmp_path, missing=0.4)))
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
    plain = Fileset(prefix := str(made_up(tmp_path)))
    for path in (tmp_path / "d.fam", tmp_path / "d.bim"):
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert (Fileset(f"{prefix}.bed").people, Fileset(prefix).variants.tolist()) == (
        plain.people,
        plain.variants.tolist(),
    )


@pytest.mark.parametrize("spectrum", [np.linspace(1, 2, 500), [9.0] * 4 + [1.0] * 496, [5.0, 4] + [0.0] * 498])
def test_the_solver_finds_flat_repeated_and_vanishing_eigenvalues(spectrum):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 500)))[0]
    matrix = rotation * spectrum @ rotation.T
    values, vectors = components.leading(np.tril(matrix), 6)
    assert np.allclose(values, np.sort(spectrum)[::-1][:6], atol=1e-9)
    assert np.allclose(matrix @ vectors, vectors * values, atol=1e-7)
    assert np.allclose(vectors.T @ vectors, np.eye(6))
