"""The PLINK 2 command that turns genotypes in another format into a .bed fileset."""

import shlex
from pathlib import Path

_SUFFIXES = (".pgen", ".pvar.zst", ".pvar", ".psam", ".vcf.gz", ".vcf.bgz", ".vcf", ".bcf")


def command_for(name: str, autosomes: int | None) -> str | None:
    """Return the command for a .pgen, VCF or BCF file that `name` is, or is the prefix of. None if there is none."""
    stem = next((name.removesuffix(suffix) for suffix in _SUFFIXES if name.endswith(suffix)), name)
    candidates = [name] if stem != name else [stem + suffix for suffix in _SUFFIXES]
    found = next((candidate for candidate in candidates if Path(candidate).is_file()), None)
    if found is None:
        return None
    # A .bed file holds two alleles for each variant, and PLINK stops at a third unless it is told to skip those.
    flags = ["--max-alleles", "2", "--allow-extra-chr", *(["--chr-set", str(autosomes)] if autosomes else [])]
    is_taken = any(Path(f"{stem}.{suffix}").exists() for suffix in ("bed", "bim", "fam"))
    out = f"{stem}-converted" if is_taken else stem
    return shlex.join(["plink2", *_input_flags(found, stem), *flags, "--make-bed", "--out", out])


def _input_flags(found: str, stem: str) -> list[str]:
    if found.endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")):
        # Later versions of PLINK refuse X without each person's sex, which these files do not give.
        reader = "--bcf" if found.endswith(".bcf") else "--vcf"
        return [reader, found, "--vcf-half-call", "missing", "--not-chr", "X"]
    if Path(f"{stem}.pvar").exists():
        return ["--pfile", stem]
    return ["--pfile", stem, "vzs"] if Path(f"{stem}.pvar.zst").exists() else ["--bpfile", stem]
