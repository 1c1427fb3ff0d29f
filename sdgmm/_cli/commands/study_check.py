"""The command `sdgmm study check`, which shows what a study asks of an owner, with no network."""

import json
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from sdgmm._cli.flags import table_flags
from sdgmm._cli.results import console
from sdgmm._study.terms import Terms, read_terms
from sdgmm._study.terms.checks import suggestion
from sdgmm._study.terms.notice import notice_for
from sdgmm._tables.wording import count, quote
from sdgmm.common.errors import InputError


def run(arguments: Namespace) -> None:
    terms = read_terms(arguments.study)
    owner = _owner(terms, arguments)
    for name, party in terms.parties.items():
        if not party.certificate.not_valid_before_utc < datetime.now(UTC) < party.certificate.not_valid_after_utc:
            console.notice(f"warning: the certificate of {name} has expired, or is not valid yet, so a run would fail")
    notice = notice_for(terms, owner)
    found = None
    if owner and arguments.data is not None:
        from sdgmm._study.holdings.survey import survey  # it loads the master, which the notice does not need

        found = survey(arguments.data, terms, owner, table_flags.reading(arguments), console.notice)
    if arguments.json:
        document = {"study": terms.rules.name, "format": terms.format, "digest": terms.digest.hex(), "notice": notice}
        print(json.dumps(document | ({"data": found} if found else {}), indent=2))
        return
    print("\n".join(notice))
    if found:
        print("", *_about_the_data(found, terms, owner), sep="\n")
    print(f"\ndigest: {terms.digest.hex()}")
    if terms.format > 1:
        print(f"An owner consents by running the study with --approve {terms.digest.hex()[:16]}")


def _owner(terms: Terms, arguments: Namespace) -> str | None:
    """Return the party that --as names, if it is an owner."""
    name: str | None = arguments.party
    if name is None:
        if arguments.data is not None:
            raise InputError(f"--data needs --as, to say whose table it is: {', '.join(terms.owners)}")
        return None
    if name not in terms.parties:
        raise InputError(f"the study has no party {quote(name)}; {suggestion(name, terms.parties)}")
    if name not in terms.owners and arguments.data is not None:
        raise InputError(f"the study lists no variables for {name}, so it takes no data")
    return name if name in terms.owners else None


def _about_the_data(found: dict[str, Any], terms: Terms, owner: str | None) -> Iterator[str]:
    yield f"The table of {owner} has {count(found['rows'], 'row')}. What follows stays on this machine."
    width = max(map(len, ["variable", *found["variables"]]))
    yield f"  {'variable':{width}}  {'missing':>9}  values"
    for name, variable in found["variables"].items():
        yield f"  {name:{width}}  {variable['missing']:9,}  {_values(variable)}"
    yield "Rows that each analysis can use" + (", before they are matched:" if terms.rules.by_variables else ":")
    for title, analysis in found["analyses"].items():
        dropped = f", without {analysis['incomplete']:,} that lack a value" if analysis["incomplete"] else ""
        yield f"  - {title}: {analysis['usable']:,}{dropped}"
        if analysis["objection"]:
            verdict = "this owner would refuse" if terms.format == 1 else "on these rows alone it would be withheld"
            yield f"    {verdict}: {analysis['objection']}"
    if not any(analysis["objection"] for analysis in found["analyses"].values()):
        yield "These rows pass the controls."
    elif terms.format > 1 and not terms.rules.by_variables:
        yield "Rows and groups are counted over the sites together, so a count that is too small here may still pass."


def _values(variable: dict[str, Any]) -> str:
    if "levels" in variable:
        return ", ".join(f"{label}: {rows:,}" for label, rows in variable["levels"].items())
    if "range" not in variable:
        return "none"
    least, most = variable["range"]
    return f"from {least:.7g} to {most:.7g}, median {variable['median']:.7g}"
