"""Which chromosome codes stand for X, Y and MT, whose variants a relationship matrix leaves out."""

import re
from pathlib import Path

from sdgmm.common.errors import InputError

HUMAN_AUTOSOMES = 22
# PLINK 2 takes no more.
MOST_AUTOSOMES = 95

_BY_LETTER = {"x": "X", "0x": "X", "y": "Y", "0y": "Y", "m": "MT", "mt": "MT", "0m": "MT"}
# The four numbers after the autosomes. The third is the pseudo-autosomal region XY, which is diploid and stays.
_AFTER_AUTOSOMES = {1: "X", 2: "Y", 3: None, 4: "MT"}


def not_diploid(code: str, autosomes: int | None, bim: Path) -> str | None:
    """Return how to name a chromosome that is left out, such as "X" or "23 (X)", and None for one that is used.

    `autosomes` is the value of --chr-set, if that was given.
    """
    bare = code.lower().removeprefix("chr")
    if not re.fullmatch(r"[0-9]{1,18}", bare):
        return _BY_LETTER.get(bare)
    number = int(bare)
    last_autosome = autosomes or HUMAN_AUTOSOMES
    highest = last_autosome + len(_AFTER_AUTOSOMES)
    if number > highest:
        whose = f"with --chr-set {autosomes}" if autosomes else "for humans"
        raise InputError(
            f"{bim} has chromosome {number}, but {whose} the numbers end at {highest}; give --chr-set the number of "
            "autosome pairs, such as 26 for sheep, 29 for cattle or 38 for dogs"
        )
    letter = _AFTER_AUTOSOMES.get(number - last_autosome)
    return letter and f"{number} ({letter})"
