"""`export`: results as CSV tables, in which text stays text."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.exporting.csv_text import table_bytes
from blast_dask.exporting.score_file import write_scores
from blast_dask.exporting.study_tables import metadata_table, sample_table, write_expression
from blast_dask.gene_programs.cell_mixtures.profile_tables import starcat_reference
from blast_dask.gene_programs.names import with_names
from blast_dask.sizes import SIZES
from blast_dask.store.absent_genes import chunks_by_common_genes
from blast_dask.store.disk import whole_file
from blast_dask.store.formats import STUDIES
from blast_dask.store.location import Location, StoreLike, redact, write_file
from blast_dask.store.programs import TRUST, as_programs, is_of_cells
from blast_dask.store.results import as_scored, is_programs, is_pseudobulk, study_nodes
from blast_dask.store.rows import reusing_chunks
from blast_dask.store.scored_samples import loaded, sample_metadata, unread_samples
from blast_dask.store.studies import is_studies_store
from blast_dask.studies.gathering import gather_whole, opened

# A file's stem, and what makes its table.
NamedTable: TypeAlias = tuple[str, Callable[[], pd.DataFrame]]
WriteFile: TypeAlias = Callable[[BinaryIO], object]

_BY_STUDY = ["status", "activity", "activity_lower", "activity_upper", "agreement", "prevalence"]


def export(
    fit: "xr.DataTree | xr.Dataset | StoreLike",
    folder: "str | os.PathLike[str]",
    *,
    programs: "xr.DataTree | xr.Dataset | StoreLike | None" = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write loadings and scores, or the values of studies, as CSV tables, and return their paths.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. A missing category is
    written as ``NA``, which R and pandas read as missing.

    Parameters
    ----------
    fit : fit, programs or studies, or the store of one, or the result of `score` or `replicate`
    folder : path
        For a fit it gets ``shared_loadings.csv``, ``<study>.loadings.csv`` and
        ``<study>.scores.csv``, and with covariates ``<study>.covariates.csv``. For studies it gets
        ``<study>.expression.csv`` and ``<study>.samples.csv``, and for pseudobulk the raw sums in
        ``<study>.counts.csv``, with genes in rows.
        For programs it gets ``program_activity.csv``, ``program_trust.csv``,
        ``program_loadings.csv``, ``program_lfsr.csv`` and ``<study>.program_scores.csv``, and
        for those of cells ``program_profiles.csv`` and ``starcat_reference.tsv``, which starCAT
        reads. For new samples it gets ``scores.csv``, with ``explained`` for cells, and
        from `replicate` also ``replication.csv``.
        The programs' scores of over 100,000 samples or 50 studies are one table instead,
        ``program_scores.parquet``, and those of over 100,000 new ones are ``scores.parquet``.
    programs : programs, or their store, optional
        To write beside the fit.
    overwrite : bool
        Replace those files.
    """
    if _is_studies(fit):
        if programs is not None:
            raise BlastError("Programs go beside a fit, not beside studies. Export them apart.")
        return _export_studies(opened(fit, None), folder, overwrite)
    files = result_files(*fit_and_programs(fit, programs))
    paths = [free_path(os.path.join(folder, name), overwrite) for name in files]
    for path, write in zip(paths, files.values(), strict=True):
        with whole_file(path) as file, reusing_chunks():
            write(file)
    return paths


def _is_studies(given: Any) -> bool:
    if isinstance(given, xr.DataTree | xr.Dataset | xr.DataArray):
        return given.attrs.get("format") == STUDIES.name
    return given is not None and is_studies_store(Location.of(given))


def _export_studies(
    tree: xr.DataTree, folder: "str | os.PathLike[str]", overwrite: bool
) -> list[Path]:
    """Rows run the way that the chunks do. The folder is local, so this process writes them."""
    studies = gather_whole(tree)
    has_sums = isinstance(tree, xr.DataTree) and is_pseudobulk(tree)
    has_sums = has_sums and all("counts" in node.data_vars for node in tree.children.values())
    kinds = ("expression", "samples", "counts") if has_sums else ("expression", "samples")
    paths = [
        [free_path(os.path.join(folder, f"{stem}.{kind}.csv"), overwrite) for kind in kinds]
        for stem in file_stems(studies.names)
    ]
    widths = [int(member.marks().sum()) for member in studies.members]
    genes_in_rows = chunks_by_common_genes(studies.sizes, widths, int(studies.common.sum()), 4)[1]
    for member, (values, samples, *counts) in zip(studies.members, paths, strict=True):
        write_expression(member, genes_in_rows, values)
        write_table(sample_table(member).reset_index(allow_duplicates=True), samples)
        if counts:
            sums = tree.children[member.name]["counts"].data
            write_expression(replace(member, values=sums), True, counts[0])
    return [path for own in paths for path in own]


def fit_and_programs(
    fit: Any, programs: Any
) -> tuple[xr.DataTree | None, xr.DataTree | xr.Dataset | None]:
    """Either may be None. Programs, or new scores on them, may stand in the place of the fit."""
    first = None if fit is None else as_scored(fit)
    if first is None and programs is None:
        raise BlastError("There is no result to use. Pass a fit, programs, or both.")
    if first is None or (isinstance(first, xr.DataTree) and not is_programs(first)):
        accept: Any = as_scored if isinstance(programs, xr.Dataset) else as_programs
        return first, None if programs is None else accept(programs)
    if programs is not None:
        raise BlastError("Programs were given twice. Pass a fit first, or the programs alone.")
    return None, first


def result_files(
    fit: xr.DataTree | None, programs: xr.DataTree | xr.Dataset | None
) -> dict[str, WriteFile]:
    """Name each file and what writes it. That holds only its own groups, and can go to a task."""
    tables = [] if fit is None else list(_fit_tables(fit))
    if isinstance(programs, xr.Dataset):
        tables += _new_sample_tables(programs)
    elif programs is not None:
        tables += _program_tables(programs)
    files: dict[str, WriteFile] = {
        f"{stem}.csv": partial(_write_with_labels, make) for stem, make in tables
    }
    if isinstance(programs, xr.Dataset):
        return _new_score_file(programs) | files
    if programs is None:
        return files
    if is_of_cells(programs):
        files["starcat_reference.tsv"] = partial(_write_tab_separated, starcat_reference(programs))
    return files | _score_files(programs)


def _score_files(programs: xr.DataTree) -> dict[str, WriteFile]:
    studies = unread_samples(programs)
    if sum(map(len, studies)) > SIZES.largest_score_table or len(studies) > SIZES.most_score_tables:
        numbers = programs["program"].to_numpy().tolist()
        return {"program_scores.parquet": partial(write_scores, studies, numbers)}
    files: dict[str, WriteFile] = {}
    for stem, node in _by_stem(programs):
        make = partial(_scores, node, {"scores": "program"})
        files[f"{stem}.program_scores.csv"] = partial(_write_with_labels, make)
    return files


def _new_score_file(scored: xr.Dataset) -> dict[str, WriteFile]:
    if "explained" in scored.data_vars:
        scored = scored.set_coords("explained")
    if scored.sizes["obs"] > SIZES.largest_score_table:
        numbers = scored["program"].to_numpy().tolist()
        return {"scores.parquet": partial(write_scores, unread_samples(scored), numbers)}
    make = partial(_scores, scored.transpose("obs", ...), {"scores": "program"})
    return {"scores.csv": partial(_write_with_labels, make)}


def _write_with_labels(make: Callable[[], pd.DataFrame], file: BinaryIO) -> None:
    file.write(table_bytes(make().reset_index(allow_duplicates=True)))


def _write_tab_separated(table: pd.DataFrame, file: BinaryIO) -> None:
    file.write(table_bytes(table.reset_index(), delimiter="\t"))


def free_path(path: "str | os.PathLike[str]", overwrite: bool, *suffixes: str) -> Path:
    """Return a local path that may be written."""
    if "://" in str(path):
        raise BlastError(f"{redact(str(path))} is a URL. Give a local path, and copy the result.")
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise BlastError(f"Cannot tell the format of {path}. End it in {' or '.join(suffixes)}.")
    if target.exists() and not overwrite:
        raise BlastError(f"{path} exists. Give another path, or overwrite=True (--overwrite).")
    return target


def file_stems(studies: Sequence[str]) -> list[str]:
    """Give each study the start of a file name that no file system confuses with another's."""
    stems = [re.sub(r"[^\w-]", "_", name)[:60] for name in studies]
    if len({stem.casefold() for stem in stems}) < len(stems):
        return [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]
    return stems


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write its columns, and not its index."""
    write_file(path, table_bytes(table))


def as_frame(node: Any, variable: str, prefix: str) -> pd.DataFrame:
    """Return a matrix of a group, with a numbered column for each factor or program."""
    values = node.variables[variable]
    rows, columns = (node.variables[dim].to_numpy() for dim in values.dims)
    names = [f"{prefix}_{number}" for number in columns]
    return pd.DataFrame(loaded(values), pd.Index(rows, name=values.dims[0]), names)


def _fit_tables(fit: xr.DataTree) -> Iterator[NamedTable]:
    shared = fit["estimates"].to_dataset()
    yield "shared_loadings", partial(_loadings, shared, "shared_loadings", "shared")
    kinds = {"shared_scores": "shared", "specific_scores": "specific"}
    for stem, node in _by_stem(fit):
        yield f"{stem}.loadings", partial(_loadings, node, "specific_loadings", "specific")
        yield f"{stem}.scores", partial(_scores, node, kinds)
        if "covariates" in fit.attrs:
            yield f"{stem}.covariates", partial(_effects, node)


def _program_tables(programs: xr.DataTree) -> Iterator[NamedTable]:
    root = programs.to_dataset()
    by_study = root[[name for name in _BY_STUDY if name in root.data_vars]]
    activity = by_study.to_dataframe(["program", "study"]).reset_index()
    yield "program_activity", with_names(activity, programs).set_index("program").copy
    yield "program_trust", trust_table(programs).copy
    yield "program_loadings", partial(_loadings, root, "loadings", "program")
    yield "program_lfsr", partial(as_frame, root, "lfsr", "program")
    if "profiles" in root.data_vars:
        yield "program_profiles", partial(as_frame, root, "profiles", "program")


def _new_sample_tables(scored: xr.Dataset) -> Iterator[NamedTable]:
    if "status" in scored.data_vars:
        columns = {name: scored[name].to_numpy() for name in _BY_STUDY if name in scored.data_vars}
        table = pd.DataFrame({"program": scored["program"].to_numpy()} | columns)
        yield "replication", with_names(table, scored).set_index("program").copy


def _by_stem(result: xr.DataTree) -> Iterator[tuple[str, xr.Dataset]]:
    nodes = study_nodes(result)
    return zip(file_stems(list(nodes)), map(xr.DataTree.to_dataset, nodes.values()), strict=True)


def trust_table(programs: xr.DataTree | xr.Dataset) -> pd.DataFrame:
    """Return each program's name, and what is known of how far it can be trusted."""
    known = {name: programs[name].to_numpy() for name in TRUST if name in programs.data_vars}
    table = pd.DataFrame({"program": programs["program"].to_numpy()} | known)
    return with_names(table, programs).set_index("program")


def _loadings(node: Any, variable: str, prefix: str) -> pd.DataFrame:
    table = as_frame(node, variable, prefix)
    if "noise_variance" in node.variables:
        table["noise_variance"] = loaded(node.variables["noise_variance"])
    return table


def _effects(node: xr.Dataset) -> pd.DataFrame:
    effects = as_frame(node, "covariate_effects", "effect")
    return pd.concat([effects, as_frame(node, "covariate_errors", "error")], axis=1)


def _scores(node: xr.Dataset, prefixes: dict[str, str]) -> pd.DataFrame:
    scores = [as_frame(node, variable, prefix) for variable, prefix in prefixes.items()]
    return pd.concat([*scores, metadata_table(sample_metadata(node), scores[0].index)], axis=1)
