"""The warnings of SUMO and its tools, as one sentence for each kind."""

import re
from collections import defaultdict
from collections.abc import Iterable

_WARNING = re.compile(r"^Warning[:!] (.*\S)", re.MULTILINE)
_PARTICULARS = re.compile(r" \(\d+ like this\)|'.*?'(?!\w)|-?\d[\d.:,]*| Overall .*")
_NOT_WORTH_A_NOTICE = re.compile(
    # The table counts teleports.
    "[Tt]eleport"
    # These follow from the model of driving, or from what we add, so no user could act on them.
    "|emergency braking|pc-rllib-|pyarrow|^Unequal lengths of bidi lane"
    # Nobody could ride such a line anyway.
    "|less than two usable stops"
    # netconvert tells of how it draws junctions, and of what a network for cars leaves out.
    "|^Speed of .* reduced|^Found (sharp turn|angle)|^Intersecting left turns|^Ambiguity in turnarounds"
    "|^Discarding un|^Removed a road without junctions|pt (stop|line)|^Reducing junction cluster"
)


def kind(sentence: str) -> str:
    """The same for sentences that differ only in their numbers and quoted names."""
    return _PARTICULARS.sub("", sentence)


def once(sentences: Iterable[str]) -> list[str]:
    """The first of each kind."""
    first: dict[str, str] = {}
    for sentence in sentences:
        first.setdefault(kind(sentence), sentence)
    return list(first.values())


def warnings_in(log: str, program: str = "SUMO") -> list[str]:
    """Each kind's first warning, and how many there are."""
    by_kind = defaultdict(list)
    for warning in _WARNING.findall(log):
        if not _NOT_WORTH_A_NOTICE.search(warning):
            by_kind[kind(warning)].append(warning)
    sentences = []
    for warnings in by_kind.values():
        count = f" ({len(warnings)} like this)" if len(warnings) > 1 else ""
        sentences.append(f"{program} warns{count}: {warnings[0]}")
    return sentences
