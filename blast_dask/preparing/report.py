"""The account of a preparation: a few lines for people, and figures for programs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from blast_dask.errors import BlastWarning, counted, some_of
from blast_dask.store.location import redact

_MOST_RECORDED_LABELS = 100
_MOST_LINES_OF_A_KIND = 6


class Report:
    """Collects the root attribute ``preparation``.

    Attributes
    ----------
    doubts
        The lines that also deserve a warning.
    """

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._sections: dict[str, dict[str, Any]] = defaultdict(dict)
        self.doubts: list[BlastWarning] = []

    def say(self, line: str, *, doubt: bool | type[BlastWarning] = False) -> None:
        """With `doubt`, the line is a warning too: of that class, if it is one."""
        self._lines.append(redact(line))
        if doubt:
            self.doubts.append((BlastWarning if doubt is True else doubt)(self._lines[-1]))

    def say_of_each(self, remarks: Sequence[tuple[str, str]], *, doubt: bool = False) -> None:
        """Add remarks on studies, as (study, remark). Equal remarks share a line."""
        names: dict[str, list[str]] = defaultdict(list)
        for name, remark in remarks:
            names[remark].append(name)
            self._sections["notes"].setdefault(name, []).append(redact(remark))
        first = len(self._lines)
        for remark, group in list(names.items())[:_MOST_LINES_OF_A_KIND]:
            more = f" and {len(group) - 5} more" if len(group) > 5 else ""
            self.say(f"{', '.join(group[:5])}{more}: {remark}.")
        if len(names) > _MOST_LINES_OF_A_KIND:
            left = len(names) - _MOST_LINES_OF_A_KIND
            self.say(f"{counted(left, 'more such note')} in attrs['preparation']['notes'].")
        if doubt and names:
            self.doubts.append(BlastWarning(" ".join(self._lines[first:])))

    def record(self, section: str, key: str, value: Any) -> None:
        self._sections[section][key] = value

    def record_labels(self, section: str, key: str, labels: Any) -> str:
        """Record how many labels there are and the first hundred; return a few for a line."""
        if len(labels):
            first = [str(label) for label in labels[:_MOST_RECORDED_LABELS]]
            self.record(section, key, {"count": len(labels), "labels": first})
        return some_of(str(label)[:40] for label in labels)

    def as_json(self) -> dict[str, Any]:
        return {
            "report": list(self._lines),
            "warnings": list(map(str, self.doubts)),
            "warning_kinds": [type(doubt).__name__ for doubt in self.doubts],
            **self._sections,
        }
