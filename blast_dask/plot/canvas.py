"""What all pictures share: panels, colours and plain text."""

import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from blast_dask.errors import import_extra

COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#8c6d31")
GREY = "#c4c8cc"


def panels(count: int, width: float, height: float, columns: int = 3) -> tuple[Any, list[Any]]:
    """A figure that pyplot does not know of, so that it needs no display and no closing."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = import_extra("matplotlib.figure", "plot", "Drawing").Figure(
        (width * columns, height * rows), layout="constrained"
    )
    # Notebooks show it even if pyplot was never imported.
    figure._repr_png_ = lambda: png(figure)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, axes


def png(figure: Any) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=140, metadata={"Software": None})
    return content.getvalue()


def notice(message: str) -> Any:
    figure, (ax,) = panels(1, 9, 0.6)
    ax.text(0.5, 0.5, message, ha="center", va="center", color="0.35")
    ax.set_axis_off()
    return figure


def plain(label: object, most: int = 32) -> str:
    """A label that fits, and that matplotlib will not read as mathematics."""
    text = str(label)
    return (text if len(text) <= most else f"{text[: most - 14]}…{text[-13:]}").replace("$", r"\$")


def color(number: int) -> str:
    return COLORS[number] if number < len(COLORS) else GREY


def program_axis(ax: Any, names: Mapping[int, str]) -> None:
    """A column for each program. The names are `plain` already, and may be empty."""
    labels = [f"{number}: {name}" if name else str(number) for number, name in names.items()]
    ax.set_xticks(range(len(labels)), labels, fontsize=7, rotation=90 * any(names.values()))


def size_legend(ax: Any, title: str, largest: float, area: Callable[[Any], Any]) -> None:
    """To the right: dots for three round values up to about the largest, by their `area`."""
    values = [float(f"{largest / part:.1g}") for part in (1, 3, 10)]
    dots = [
        ax.plot([], [], "o", color="0.45", ms=math.sqrt(area(value)), mew=0)[0] for value in values
    ]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "labelspacing": 1}
    ax.legend(dots, [f"{v:g}" for v in values], title=title, fontsize=8, title_fontsize=8, **place)


def names_in(table: pd.DataFrame) -> dict[int, str]:
    """The names of a table's programs, in order. Those of factors are empty."""
    first = table.drop_duplicates("program").sort_values("program")
    if "program_name" not in first:
        return dict.fromkeys(first["program"], "")
    return {row.program: plain(row.program_name, 48) for row in first.itertuples()}
