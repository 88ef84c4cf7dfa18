"""The user's own word for a study."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# Metadata whose name ends in one of these can be counted, as in "8 donors" or "3 cell types".
_NOUNS = {
    *("animal", "batch", "cohort", "condition", "dataset", "donor", "experiment", "group"),
    *("individual", "lab", "lane", "library", "line", "method", "mouse", "patient", "plate"),
    *("platform", "protocol", "region", "run", "sample", "site", "study", "subject", "technology"),
    *("tissue", "treatment", "type"),
}
_PLURAL_ENDINGS = {"y": "ies", "ch": "ches", "mouse": "mice"}


@dataclass(frozen=True)
class StudyWord:
    """The word for the studies, which is taken from the metadata that split them, if any did."""

    one: str = "study"
    many: str = "studies"

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "StudyWord":
        """Read it from the attributes of studies, or of a result that was made from them."""
        settings = (
            attrs.get("studies_settings" if "studies_settings" in attrs else "settings") or {}
        )
        if "pseudobulk" in settings or not isinstance(column := settings.get("group_by"), str):
            return cls()
        words = re.sub(r"[ _.]id$", "", column.lower()).replace("_", " ")
        # The rows of a bulk study are its samples, so the word cannot serve for both.
        if words.rpartition(" ")[2] not in _NOUNS or (
            words == "sample" and not settings.get("cells")
        ):
            return cls(f"{column} group", f"{column} groups")
        ending = next((each for each in _PLURAL_ENDINGS if words.endswith(each)), "")
        return cls(words, words.removesuffix(ending) + _PLURAL_ENDINGS.get(ending, "s"))

    def counted(self, count: int) -> str:
        return f"{count:,} {self.one if count == 1 else self.many}"

    def named(self, names: str, several: bool = False) -> str:
        """Put the word before names that say nothing alone: batches are often called 1, 2 and 3."""
        return f"{self.many if several else self.one} {names}" if names[:1].isdigit() else names
