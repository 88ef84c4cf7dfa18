"""How people and databases write that a sample's trait is not known."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
_CODE = re.compile(r"-[1789]|-?(9+[6-9]|8{2,}|7{2,}|6{3,})")
# In units of the range of the other values.
_FAR, _FEWEST_OTHERS = 5, 10


def missing_codes(distinct: Iterable[str]) -> set[str]:
    """Pick the distinct values of a column that stand for a missing one."""
    words = {text: text.strip().casefold() for text in distinct}
    found = {text for text, word in words.items() if _ALWAYS.fullmatch(word)}
    rest = {text: word for text, word in words.items() if text not in found}
    doubtful = {text for text, word in rest.items() if _AMONG_NUMBERS.fullmatch(word)}
    others = [word for text, word in rest.items() if text not in doubtful]
    if others and all(map(_NUMBER.fullmatch, others)):
        return found | doubtful
    has_signs = any("+" in word for word in others)
    return found | {text for text in doubtful if rest[text] == "--" and not has_signs}


def far_codes(values: NDArray[Any]) -> list[float]:
    """Find the numbers that are written like a code, such as -999, and lie far from the others."""
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    ends = [at for at in {0, 1, 2, len(distinct) - 2, len(distinct) - 1} if 0 <= at < len(distinct)]
    coded = sorted(at for at in ends if _CODE.fullmatch(f"{distinct[at]:.15g}"))
    others = np.delete(distinct, coded)
    if len(others) < 2:
        return []
    found = []
    for value, count in zip(distinct[coded].tolist(), counts[coded], strict=True):
        gap = max(others[0] - value, value - others[-1]) / np.ptp(others)
        has_many = len(others) >= _FEWEST_OTHERS
        # Ages of 20 to 85 may well have two of 99, but never -1.
        if value < 0 and others[0] > np.ptp(others) / 10 and has_many:
            is_far = count > 1 or value <= -9
        elif count > 1:
            is_far = gap > (0.5 if value < -1 or has_many else 1)
        else:
            is_far = abs(value) >= 99 and gap > _FAR and (has_many or abs(value) >= 999)
        if is_far:
            found.append(value)
    return found
