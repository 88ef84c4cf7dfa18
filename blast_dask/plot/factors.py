"""Pictures of the ranks, variances, scores and loadings."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.blast.questions import variance
from blast_dask.blast.questions.factors import top_genes
from blast_dask.errors import BlastError, some_of
from blast_dask.plot.canvas import COLORS, GREY, color, notice, panels, plain
from blast_dask.store.fits import as_fit, require_study
from blast_dask.store.location import StoreLike
from blast_dask.store.scored_samples import scored_samples

_MOST_POINTS, _MOST_NAMED_STUDIES = 20_000, 60


def ranks(fit: "xr.DataTree | StoreLike") -> Any:
    """The JIC curves of up to 100 studies, and the projector spectrum that sets the shared rank."""
    tree = as_fit(fit)
    found, settings = tree["diagnostics"].to_dataset(), tree.attrs["settings"]
    searched = "jic" in found and bool(found["jic"].notnull().any())
    figure, axes = panels(1 + searched, 4.8, 3.3)
    if searched:
        few = len(tree.attrs["studies"]) <= len(COLORS)
        curves = found["jic"].to_pandas()
        for number, (name, curve) in enumerate(curves.iloc[:: 1 + len(curves) // 100].iterrows()):
            curve, shade = curve.dropna() - curve.min(), color(number if few else 0)
            used = settings["shared_rank"] + settings["specific_ranks"][name]
            axes[0].plot(curve, color=shade, lw=1.3, label=f" {plain(name)}")
            axes[0].plot(curve[curve.index == used], "o", color=shade, ms=4)
        axes[0].set(xlabel="Rank of the study (dot: the rank used)", ylabel="JIC above its minimum")
        if few:
            axes[0].legend(frameon=False, fontsize=7)
    values, ax = found["projector_spectrum"].to_numpy(), axes[-1]
    shades = [COLORS[0] if at < settings["shared_rank"] else GREY for at in range(len(values))]
    ax.bar(np.arange(len(values)) + 1, values, color=shades)
    key = "blue: shared"
    if settings["tau"] is not None:
        ax.axhline(1 - settings["tau"], color="0.2", lw=0.8, ls="--")
        key += "; dashed: 1 − τ"
    ax.set(xlabel=f"Component ({key})", ylabel="Projector eigenvalue")
    for ax in axes:
        ax.locator_params(axis="x", integer=True)
    return figure


def variance_explained(fit: "xr.DataTree | StoreLike") -> Any:
    """The shared, specific and noise shares of each study's observed variance.

    More than 60 studies are drawn without names, in falling order of the shared part.
    """
    # A shared part that does not suit a study can be slightly below 0.
    shares = 100 * variance.variance_explained(fit, basis="observed").to_dataframe().clip(0)
    named = len(shares) <= _MOST_NAMED_STUDIES
    shares = shares if named else shares.sort_values("shared", ascending=False)
    figure, (ax,) = panels(1, 9, 1.1 + 0.28 * len(shares) if named else 4)
    rows, starts = np.arange(len(shares)), shares.cumsum(axis=1) - shares
    for part, shade in zip(shares, (*COLORS[:2], GREY), strict=True):
        if not named:
            ax.fill_betweenx(
                rows, starts[part], starts[part] + shares[part], color=shade, label=part
            )
            continue
        bars = ax.barh(rows, shares[part], left=starts[part], color=shade, label=part)
        texts = [f"{share:.0f}%" if share >= 4 else "" for share in shares[part]]
        ink = "white" if part == "shared" else "black"
        ax.bar_label(bars, texts, label_type="center", fontsize=8, color=ink)
    if named:
        ax.set_yticks(rows, [plain(name) for name in shares.index])
    ax.set(xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5), ylabel=None if named else "Studies")
    ax.set_xlabel("Share of the observed variance (%)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def scores(
    fit: "xr.DataTree | StoreLike",
    color_by: str = "study",
    *,
    factors: tuple[int, int] = (0, 1),
    study: str | None = None,
) -> Any:
    """Samples on two factors; of more than 20,000 samples, a random 20,000.

    Parameters
    ----------
    fit : fit, or its store
    color_by : str
        "study", or a column of sample metadata.
    factors : pair of int
        The axes. A lone factor is drawn against the samples' order.
    study : str, optional
        Show this study's specific factors, not the shared ones.
    """
    tree, part, frames = as_fit(fit), "specific" if study else "shared", []
    for own in scored_samples(
        tree, f"{part}_scores", [require_study(tree, study)] if study else None
    ):
        label = own.metadata.get(color_by, own.study if color_by == "study" else None)
        frames.append(pd.DataFrame(own.scores).assign(label=label))
    table, rank = pd.concat(frames, ignore_index=True), own.scores.shape[1]
    if table["label"].isna().all():
        known = some_of(["study", *own.metadata], 9)
        raise BlastError(f"The samples have no metadata {color_by!r}. Use one of {known}.")
    if not rank:
        return notice(f"There is no {part} factor.")
    if rank > 1 and not set(factors) <= set(range(rank)):
        raise BlastError(f"factors={factors} is out of range. Use numbers from 0 to {rank - 1}.")
    shown = table.sample(min(len(table), _MOST_POINTS), random_state=0)
    x, y = (shown[factors[0]], shown[factors[1]]) if rank > 1 else (shown.index, shown[0])
    figure, (ax,) = panels(1, 6.4, 4.2)
    labels, style = shown["label"].infer_objects(), {"s": 11, "linewidths": 0, "alpha": 0.8}
    if labels.dtype.kind in "iuf" and labels.nunique() > len(COLORS):
        figure.colorbar(ax.scatter(x, y, c=labels, **style), label=plain(color_by))
    else:
        kinds = sorted(labels.value_counts().index[: len(COLORS)], key=str)
        shades = {kind: color(number) for number, kind in enumerate(kinds)}
        ax.scatter(x, y, c=[shades.get(label, GREY) for label in labels], **style)
        for kind, shade in (shades | ({} if labels.isin(kinds).all() else {"other": GREY})).items():
            ax.plot([], [], "o", color=shade, label=f" {plain(kind)}")
        figure.legend(loc="outside right upper", title=plain(color_by), frameon=False, fontsize=8)
    names = [f"{part.title()} factor {number}" for number in (factors if rank > 1 else (0, 0))]
    ax.set(xlabel=names[0] if rank > 1 else "Sample", ylabel=names[1])
    if len(shown) < len(table):
        ax.set_title(f"{len(shown):,} of {len(table):,} samples", fontsize=9)
    return figure


def loadings(
    fit: "xr.DataTree | StoreLike",
    factors: list[int] | None = None,
    *,
    study: str | None = None,
    count: int = 12,
) -> Any:
    """The `top_genes` of these factors, by default the first six, with 95% intervals."""
    tree, part = as_fit(fit), "specific" if study else "shared"
    node = tree["estimates"].children[require_study(tree, study)] if study else tree["estimates"]
    if not (chosen := factors or range(min(6, node.sizes[f"{part}_factor"]))):
        return notice(f"There is no {part} factor.")
    figure, axes = panels(len(chosen), 3.3, 0.9 + 0.17 * count)
    for factor, ax in zip(chosen, axes, strict=True):
        top = top_genes(tree, factor, study=study, count=count).sortby("estimate")
        rows = np.arange(top.sizes["gene"])
        shades = [COLORS[4 if value > 0 else 0] for value in top["estimate"]]
        ax.hlines(rows, top["lower"], top["upper"], colors=shades)
        ax.scatter(top["estimate"], rows, c=shades, s=10)
        ax.axvline(0, color=GREY, lw=0.8)
        ax.locator_params(axis="x", nbins=4)
        ax.set_yticks(rows, [plain(gene) for gene in top["gene"].to_numpy()])
        ax.set_xlabel(f"Loading on {part} factor {factor}", fontsize=9)
    return figure
