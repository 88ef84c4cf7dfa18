"""How people and databases write that a sample's trait is not known."""

import re
from collections.abc import Iterable

_ALWAYS = re.compile(
    r"|n/?a|n\.a\.?|#n/a|<na>|nan|null|'--|missing|no[ _]data"
    r"|not[ _](available|reported|collected|provided|recorded|known)"
    # The Cancer Genome Atlas puts its reasons in brackets.
    r"|\[(not [a-z ]+|unknown|discrepancy|pending|completed)\]"
    r"|missing: .*"
)
# Among words these may be categories: no treatment, a negative receptor, an unknown cell type.
_AMONG_NUMBERS = re.compile(
    r"none|nil|unk(nown)?|undetermined|unspecified|unavailable|pending|n[./]?[dkr]\.?"
    r"|not[ _][a-z _]+|[-–—.?*]+|\\n|#[a-z/0]+[!?]?"
)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?")


def missing_codes(distinct: Iterable[str]) -> set[str]:
    """Those of a column's distinct values that stand for a missing one."""
    words = {text: text.strip().casefold() for text in distinct}
    found = {text for text, word in words.items() if _ALWAYS.fullmatch(word)}
    rest = {text: word for text, word in words.items() if text not in found}
    doubtful = {text for text, word in rest.items() if _AMONG_NUMBERS.fullmatch(word)}
    others = [word for text, word in rest.items() if text not in doubtful]
    if others and all(map(_NUMBER.fullmatch, others)):
        return found | doubtful
    has_signs = any("+" in word for word in others)
    return found | {text for text in doubtful if rest[text] == "--" and not has_signs}
