"""What was found, in a few sentences. What can be trusted comes first."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from blast_dask.errors import counted
from blast_dask.interpretation.comparisons import POOLED
from blast_dask.reporting.cells import SURE_Q, in_words
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.descriptions import Label, Program
from blast_dask.reporting.traits import Link

_MOST_GROUPS, _MOST_MENTIONS, _MOST_NAMED_STUDIES, _MOST_TRAITS = 5, 5, 8, 12


@dataclass(frozen=True)
class Mention:
    """A program or factor, what is said of it here, and the `choices` that show that."""

    label: Label
    remark: str
    choices: str = ""


@dataclass(frozen=True)
class Finding:
    """A sentence, and those that it is about. The tests of its `trait` list any `others`."""

    sentence: str
    mentions: Sequence[Mention] = ()
    others: int = 0
    trait: str | None = None


@dataclass(frozen=True)
class Summary:
    """`leading` is of the programs that recur, or of all if that was not measured."""

    recurring: int | None
    leading: list[Finding]
    traits: list[Finding]
    folded: list[Finding]

    @classmethod
    def of(
        cls,
        contents: Contents,
        programs: Sequence[Program],
        labels: Sequence[Label],
        links: Sequence[Link],
    ) -> "Summary":
        """`labels` are those of the programs, or of a fit's shared factors."""
        traits = list(_of_traits(contents, labels, links))
        if contents.programs is None:
            return cls(None, [_of_fit(contents)], traits, [])
        if not programs:
            return cls(None, [Finding("No program stands above the noise.")], [], [])
        if all(each.label.recurs is None for each in programs):
            return cls(None, list(_by_studies(programs, contents)), traits, [])
        leading = [each for each in programs if each.label.recurs]
        rest = [each for each in programs if not each.label.recurs]
        return cls(
            len(leading),
            list(_by_studies(leading, contents)),
            traits,
            list(_by_studies(rest, contents)),
        )


def _by_studies(programs: Sequence[Program], contents: Contents) -> Iterator[Finding]:
    """Group the programs by where they are active. Each is in one group."""
    count, study, studies = len(contents.studies), contents.study.one, contents.study.many
    if everywhere := [each for each in programs if len(each.active) == count]:
        yield _group(everywhere, f"in {everywhere[0].where(count)}")
    groups = defaultdict(list)
    for program in (each for each in programs if each.active and each.absent):
        rough = f"one {study}" if len(program.active) == 1 else f"some {studies}"
        is_named = count <= _MOST_NAMED_STUDIES and len(program.active) <= 4
        where = program.where(count) if is_named else rough
        groups[where if where.endswith(" only") else f"{where}, and absent from another"].append(
            program
        )
    # Programs come strongest first, and so do their groups.
    for where, group in list(groups.items())[:_MOST_GROUPS]:
        yield _group(group, f"in {where}")
    if rest := [each for group in list(groups.values())[_MOST_GROUPS:] for each in group]:
        yield _group(rest, f"in other sets of {studies}")
    if undecided := [each for each in programs if 0 < len(each.active) < count and not each.absent]:
        yield _group(undecided, f"in some {studies}, while the data cannot tell for the others")
    if nowhere := [each for each in programs if not each.active]:
        yield _group(nowhere, f"in no {study} for sure")


def _group(programs: Sequence[Program], where: str) -> Finding:
    labels = sorted((each.label for each in programs), key=lambda a: (bool(a.caution), a.number))
    verb = "is" if len(programs) == 1 else "are"
    sentence = f"{counted(len(programs), 'program')} {verb} active {where}"
    return Finding(sentence, [Mention(label, label.hint) for label in labels])


def _of_fit(contents: Contents) -> Finding:
    settings = contents.main.attrs["settings"]
    shared, own = settings["shared_rank"], sorted(settings["specific_ranks"].values())
    span = f"{own[0]}" if own[0] == own[-1] else f"{own[0]} to {own[-1]}"
    return Finding(
        f"The studies share {counted(shared, 'factor')}, and each has {span} of its own. A factor "
        "of a fit belongs to all studies or to one; blast-dask programs finds those that only "
        "some studies have."
    )


def _of_traits(
    contents: Contents, labels: Sequence[Label], links: Sequence[Link]
) -> Iterator[Finding]:
    if (table := contents.associations) is None:
        return
    label_of, by_trait = {label.number: label for label in labels}, defaultdict(list)
    for link in links:
        by_trait[link.trait].append(link)
    for own in list(by_trait.values())[:_MOST_TRAITS]:
        yield _of_trait(contents, own, [label_of[link.program] for link in own])
    sure = table[table["trait_q_value"] < SURE_Q]
    pooled, named = set(sure["trait"][sure["study"] == POOLED]), list(by_trait)[:_MOST_TRAITS]
    if more := [trait for trait in contents.traits if trait in pooled and trait not in named]:
        yield Finding(f"Some also go with {in_words(more)}.")
    idle, anywhere = [trait for trait in contents.traits if trait not in pooled], set(sure["trait"])
    if local := [trait for trait in idle if trait in anywhere]:
        yield Finding(
            f"Over all {contents.study.many} no {contents.noun} goes with {in_words(local)}, "
            f"though some do in a single {contents.study.one}."
        )
    if len(ambient := table[(table["caution"] == "ambient") & (table["study"] == POOLED)]):
        yield Finding(
            f"Ambient RNA would explain {counted(len(ambient), 'further test')} of "
            f"{in_words(ambient['trait'].unique())}, which are not counted here."
        )
    if nowhere := [trait for trait in idle if trait not in anywhere]:
        yield Finding(f"No {contents.noun} is shown to go with {in_words(nowhere)}.")


def _of_trait(contents: Contents, links: Sequence[Link], labels: Sequence[Label]) -> Finding:
    trait = links[0].trait
    subject = f"survival ({trait})" if trait in contents.survival_times else trait
    verb = "goes" if len(links) == 1 else "go"
    sentence = f"{counted(len(links), contents.noun)} {verb} with {subject}"
    if any(label.recurs is False for label in labels):
        recurring = sum(bool(label.recurs) for label in labels)
        share = f"{recurring or 'none'} of which {'recurs' if recurring < 2 else 'recur'}"
        sentence += f", {share}" if len(links) > 1 else ", and it does not recur"
    pairs = sorted(zip(labels, links, strict=True), key=lambda pair: pair[0].recurs is False)
    mentions = [_mention(label, link, contents) for label, link in pairs[:_MOST_MENTIONS]]
    return Finding(sentence, mentions, len(links) - len(mentions), trait)


def _mention(label: Label, link: Link, contents: Contents) -> Mention:
    remark = f"{link.words}; {_q_in_words(link.q_value)}"
    if link.studies_differ:
        remark += f"; {contents.study.many} differ"
    test = link.trait if link.term == link.trait else f"{link.trait}: {link.term}"
    return Mention(label, remark, "?" + urlencode({"group-by": link.trait, "test": test}))


def _q_in_words(q: float) -> str:
    """Write a q-value as the tables show it."""
    if q < 1e-300:
        return "q < 1e-300"
    return f"q = {q:.0e}".replace("e-0", "e-") if q < 0.001 else f"q = {q:#.2g}"
