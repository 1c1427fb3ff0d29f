"""The command `sdgmm study run`, which plays one party of a study."""

from argparse import Namespace
from pathlib import Path

from sdgmm._cli.flags import table_flags
from sdgmm._cli.results import console
from sdgmm._running import files
from sdgmm._statistics.fitting.printing import printable
from sdgmm._study.results import Results, Withheld
from sdgmm._study.roles.party import WAIT_SECONDS, Settings, play
from sdgmm._study.summary import Summary
from sdgmm._study.terms import Terms, read_terms
from sdgmm.common.errors import InputError


def run(arguments: Namespace) -> int:
    terms = read_terms(arguments.study)
    output = _output(terms, arguments)
    if arguments.record:
        _check_record(arguments.record, [arguments.study, arguments.data, arguments.private_key, output])

    def keep(outcome: Results | Summary) -> None:
        outcome.save(output)
        if isinstance(outcome, Summary):
            console.notice(
                f"wrote {output}: {len(outcome.variables):,} variables, {outcome.observations:,} observations"
            )
        else:
            console.notice(f"wrote {output}, which `sdgmm study show` prints")

    settings = Settings(
        private_key=arguments.private_key,
        listen=arguments.listen,
        wait=WAIT_SECONDS if arguments.wait is None else arguments.wait,
        timeout=arguments.timeout,
        approve=arguments.approve,
        record=arguments.record,
        proxy=arguments.proxy,
        reading=table_flags.reading(arguments),
    )
    outcome = play(terms, arguments.party, arguments.data, settings, keep)
    if isinstance(outcome, Results) and not outcome.released:
        analyses = [*outcome.models.values(), *outcome.tables.values(), outcome.summary]
        reasons = dict.fromkeys(each.reason for each in analyses if isinstance(each, Withheld))
        console.notice(f"error: no analysis was released: {printable('. '.join(reasons))}")
        return 1
    console.notice("the study is done")
    return 0


def _output(terms: Terms, arguments: Namespace) -> str:
    """Return the name of the analyst's result file, once it is sure that it can be written."""
    noun = "summary" if terms.format == 1 else "results"
    if arguments.party != terms.rules.analyst:
        if arguments.output and arguments.party in terms.parties:
            result = "a summary" if terms.format == 1 else "results"
            raise InputError(f"only the analyst, {terms.rules.analyst}, gets {result}; leave out -o")
        return ""
    output: str = arguments.output or f"{noun}.json"
    if not arguments.output and Path(output).exists():
        raise InputError(f"{output} exists; name the {noun} with -o")
    files.check_writable(output, (".json",), arguments.data)
    return output


def _check_record(record: str, others: list[str | Path | None]) -> None:
    if any(other and Path(other).resolve() == Path(record).resolve() for other in others):
        raise InputError(f"--record would write into {record}, which this run also uses; choose another name")
