"""An owner's consent, which ties a run to the study file that the owner has read."""

import sys

from sdgmm._study.terms import Terms
from sdgmm.common.errors import InputError

# So many hexadecimal digits of the digest are enough.
DIGITS = 16


def check_approval(terms: Terms, approve: str) -> None:
    given = approve.strip().lower() if isinstance(approve, str) else ""
    if len(given) < DIGITS:
        raise InputError(f"--approve (approve=) takes at least the first {DIGITS} digits of the study's digest")
    if not terms.digest.hex().startswith(given):
        raise InputError(
            "this is not the study that was approved: its digest differs from the one in --approve (approve=), so the "
            "file or a certificate has changed. Nothing was sent; read it again with `sdgmm study check`"
        )


def ask_for_consent(owner: str) -> None:
    """Ask on the terminal, where the notice has just been printed, or refuse if there is none."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        raise InputError(
            f"{owner} is an owner, so it must consent: read the notice of `sdgmm study check`, and give the digest "
            "that it prints to --approve (approve=)"
        )
    sys.stderr.write("sdgmm: take part on these terms? Type yes to agree: ")
    sys.stderr.flush()
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("the study was not approved, so nothing was sent")
