"""What a study asks of its owners, in plain words: what leaves each machine, who learns what, and the thresholds."""

from collections.abc import Iterable

from sdgmm._study.terms.model import DEFAULT_MIN_COUNT, Analysis, Terms

# An owner takes part in at most so many rounds of one model, that of robust errors included.
MOST_ROUNDS = 25

_FAMILY_NAMES = {
    "linear": "a linear model",
    "logistic": "a logistic model",
    "poisson": "a Poisson model",
    "cox": "a Cox model",
}


def notice_for(terms: Terms, owner: str | None) -> list[str]:
    """Return the lines that an owner reads before anything leaves its machine. With None, they are for all owners."""
    rules = terms.rules
    lines = [f"study {rules.name!r}, with digest {terms.digest.hex()[:16]}", _split(terms)]
    lines += _section(f"{rules.analyst} gets these results, and nobody else does:", map(_described, terms.analyses))
    for name in [owner] if owner else terms.owners if rules.by_variables else [None]:
        source = "this machine" if owner else f"the machine of {name or 'each owner'}"
        lines += _section(f"What leaves {source}:", _leaving(terms, name))
    lines += _section("Thresholds:", _thresholds(terms))
    lines += _section("What is not protected:", _risks(terms, owner))
    return lines + [f"warning: {each}" for each in warnings_about(terms)]


def _section(title: str, items: Iterable[str]) -> list[str]:
    return [title, *(f"  - {item}" for item in items)]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _split(terms: Terms) -> str:
    owners = ", ".join(terms.owners)
    if not terms.rules.by_variables:
        text = f"{owners} hold the same variables of different people."
    elif terms.rules.key:
        text = f"{owners} hold different variables of the same people, who are matched by {', '.join(terms.rules.key)}."
    else:
        text = f"{owners} hold different variables of the same people, who are paired by their order in the files."
    if terms.where:
        text += (
            f" Only rows with {' and '.join(dict.fromkeys(_one_line(each.text) for each in terms.where))} take part."
        )
    return text


def _described(analysis: Analysis) -> str:
    if analysis.formula:
        text = f"{_FAMILY_NAMES[analysis.kind]}, {_one_line(analysis.formula.text)}"
        text += f", where {_one_line(analysis.where.text)}" if analysis.where else ""
        text += f", weighted by {analysis.weights}" if analysis.weights else ""
        text += ", with robust errors" if analysis.robust else ""
    elif analysis.kind == "table":
        shown = ", ".join(name for name in analysis.variables if name != analysis.by)
        text = f"the counts, means and deviations of {shown}{f', by {analysis.by}' if analysis.by else ''}"
    else:
        text = "the count, means and covariances of all the study's variables"
    return f"{analysis.title}: {text}"


def _leaving(terms: Terms, owner: str | None) -> list[str]:
    rules = terms.rules
    used = {name for analysis in terms.analyses for name in analysis.variables}
    columns = ", ".join(name for name in terms.columns_of(owner or terms.owners[0]) if name in used) or "no variable"
    workers = f"to the workers ({', '.join(terms.workers)})"
    analyst = f"to {rules.analyst}"
    iterative = any(analysis.is_iterative for analysis in terms.analyses)
    if rules.by_variables:
        lines = [f"{workers}: random-looking shares of {columns}", f"{analyst}: each column's mean and rough size"]
        if iterative:
            lines.append(f"{analyst}: the covariances of this owner's own predictors, and the total of the outcome")
            lines.append(
                f"{analyst} and the other owners: in each round, roughly the largest effect of those predictors"
            )
        if rules.key:
            lines.append(
                f"{analyst} and the other owners: {', '.join(rules.key)}, blinded, and the number of usable rows"
            )
            lines.append("to the other owners: which of their own people are in every table")
        else:
            lines.append(f"{analyst} and the other owners: the number of rows, and which of them cannot be used")
    else:
        lines = [f"{workers}: random-looking parts of the count, sums and products of {columns}"]
        if terms.format == 1:
            lines.append(f"{analyst}: which variables are stored in single precision")
        else:
            lines.append("to the other owners: small counts, cut off at the thresholds and added up over the sites")
    lines.append(f"{analyst} alone: why this owner withholds an analysis, if it does")
    return [*lines, "nothing else: no row, and no other column"]


def _thresholds(terms: Terms) -> list[str]:
    least = {analysis.title: terms.min_observations(analysis) for analysis in terms.analyses}
    rare = terms.rules.min_count
    if terms.format == 1:
        return [
            f"min_observations = {max(least.values())}: an owner refuses if fewer of its rows take part",
            f"min_count = {rare}: it refuses if a variable differs from its commonest value in fewer rows, but in some",
        ]
    pooled = "" if terms.rules.by_variables else ", over all sites but the analyst's"
    lines = [f"min_observations = {rows}: {title} is withheld with fewer rows{pooled}" for title, rows in least.items()]
    if rare == 1:
        return [*lines, "min_count = 1: no analysis is withheld for a small group, or for a row that stands out"]
    return [
        *lines,
        f"min_count = {rare}: an analysis is withheld if a level or another group has fewer rows, but some{pooled}",
        "an analysis is also withheld if one row stands out so far that the result would give it away",
    ]


def _risks(terms: Terms, owner: str | None) -> list[str]:
    rules = terms.rules
    analyst = rules.analyst
    others = [name for name in terms.workers if name != owner]
    read = "the data" if rules.by_variables else "a site's own sums"
    lines = [f"any {rules.collusion + 1} of {', '.join(others)} could together read {read}"]
    if any(analysis.is_iterative for analysis in terms.analyses):
        lines.append(
            f"{analyst} sees a model's sums at coefficients that it chooses, in up to {MOST_ROUNDS} rounds. If it "
            "alters the program, it can choose them so that the sums show the values of the most extreme people; "
            "--record keeps the coefficients of every round"
        )
        seen = "the coefficients of its own variables" if rules.by_variables else "the coefficients"
        lines.append(f"each owner sees {seen} in every round")
    if not rules.by_variables:
        if len(terms.owners) == 2 and analyst in terms.owners:
            other = next(name for name in terms.owners if name != analyst)
            lines.append(f"{analyst} alone can work out the sums of {other}, by subtracting its own from the result")
        else:
            lines.append(f"{analyst} together with all other owners could work out a site's own sums")
        lines.append("a variable that marks a site shows that site's means, and exact sums can show a site's scale")
    if rules.by_variables and analyst != owner:
        cheat = (
            f"{analyst}, which holds a table too," if analyst in terms.owners else f"an owner together with {analyst}"
        )
        lines.append(f"{cheat} could make up its own columns so as to read single people's values from the sums")
    if rules.key:
        lines.append("an owner can test whether a person is in the other tables, by listing that person's key")
        if len(terms.owners) > 2 and analyst in terms.owners and analyst != owner:
            lines.append(f"{analyst}, as both analyst and owner, could tell which of its own records each table has")
    return lines


def warnings_about(terms: Terms) -> list[str]:
    """Return a warning for each threshold that the file has set below its default."""
    warnings = []
    usual = max(analysis.default_min_observations for analysis in terms.analyses)
    if (least := terms.rules.min_observations) is not None and least < usual:
        warnings.append(
            f"min_observations = {least} is below the default of {usual}, so a result may rest on few people"
        )
    if terms.rules.min_count < DEFAULT_MIN_COUNT:
        warnings.append(
            f"min_count = {terms.rules.min_count} is below the default of {DEFAULT_MIN_COUNT}, so a result may give "
            "away the values of a single person"
        )
    return warnings
