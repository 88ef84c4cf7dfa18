"""Damaged input gives the right values or a refusal, and never a crash."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import anndata
import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.preparing import first, prepared

import blast_dask as bd
from blast_dask.interpretation.gene_sets import read_gene_sets
from blast_dask.linalg import sparse_rows

COUNTS = sparse.csr_array(np.float32([[1, 0, 2, 40], [0, 3, 1, 0], [5, 1, 0, 1]]))
DAMAGE = st.lists(
    st.tuples(
        st.sampled_from(["indices", "indptr"]),
        st.integers(0, 7),
        st.sampled_from([-(2**31), -1, 0, 1, 3, 4, 8, 9, 2**31 - 1]),
    ),
    max_size=2,
)
with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def damaged(damage):
    """The matrix, and its values by a plain loop; None if its parts do not fit."""
    matrix = COUNTS.copy()
    for part, at, value in damage:
        getattr(matrix, part)[at % len(getattr(matrix, part))] = value
    starts, dense = matrix.indptr.tolist(), np.zeros(matrix.shape)
    if starts != sorted(starts) or starts[0] or starts[-1] > len(matrix.data):
        return matrix, None
    for row in range(len(dense)):
        for at in range(starts[row], starts[row + 1]):
            if not 0 <= matrix.indices[at] < dense.shape[1]:
                return matrix, None
            dense[row, matrix.indices[at]] += matrix.data[at]
    return matrix, dense


@pytest.mark.slow
@with_fixtures
@given(DAMAGE, st.booleans())
def test_damaged_sparse_matrices(compiled, damage, on_disk):
    matrix, dense = damaged(damage)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "a.h5ad") if on_disk else matrix
        if on_disk:
            anndata.AnnData(COUNTS).write_h5ad(source)
            with h5py.File(source, "r+") as root:
                root["X/indices"][:], root["X/indptr"][:] = matrix.indices, matrix.indptr
        if dense is None or (on_disk and matrix.indptr[-1] < len(matrix.data)):
            with pytest.raises(bd.BlastError, match="sparse matrix"):
                prepared(source, counts=True)
        elif dense.any():
            dense = dense[dense.any(axis=1)]
            expected = np.log1p(1e4 * dense / dense.sum(axis=1, keepdims=True))
            np.testing.assert_allclose(first(prepared(source, counts=True)[0]), expected, 1e-6)


@with_fixtures
@given(DAMAGE)
def test_the_compiled_loops_check_each_index_themselves(compiled, damage):
    matrix, dense = damaged(damage)
    loops, table = sparse_rows.compiled, np.zeros((3, 32), "f")
    targets, others = np.arange(4, dtype="i4"), np.empty(8, np.intp)
    parts = (matrix.indices, matrix.indptr.astype(np.intp), table, others)
    whole = (matrix.data.astype("u1"), matrix.indices.astype("i4"), *parts[1:], targets)
    calls = [
        lambda: loops.add_logs(matrix.data, *parts, np.zeros(4, complex)),
        lambda: loops.place_logs(matrix.data, *parts, targets, np.empty((3, 4), "f")),
        lambda: loops.place_whole_logs(*whole, np.empty((3, 4), "f")),
        lambda: loops.select_logs(*whole, np.empty(8, "f"), np.empty(8, "i4"), np.empty(4, "i4")),
    ]
    # A matrix may start beyond its first value, and values after its last are never read.
    for call in calls if matrix.indptr[0] <= 0 and matrix.indptr[-1] >= 8 else ():
        if dense is None:
            with pytest.raises(ValueError, match="sparse matrix"):
                call()
        else:
            assert call() == 1  # The one count that is beyond the table.


FILES = {
    "a.csv": "gene,Length,s1_counts,s1_TPM,s2_counts,s2_TPM\nTP53,9,1,2.5,3,4\nMYC,9,5,6,7,8\n",
    "sheet.csv": "id;age;dose\ns1.bam;[Not Available];0,5\ns2.bam;-999;1.234\n",
    "sets.txt": "A_UP\tna\tTP53\tMYC\nB_UP\tna\tMYC\tCD4\nC_UP\tna\tCD4\n",
    "m/x.mtx": "%%MatrixMarket matrix coordinate real general\n2 3 2\n1 1 4\n2 3 1.5\n",
    "m/genes.csv": ",id,name\n1,e1,TP53\n2,e2,MYC\n3,e3,CD4\n",
    "m/cells.tsv": "barcode\tkind\ns1\tT\ns2\tB\n",
}
PIECES = st.sampled_from([*'\t,;\n"# -.0/{', "", "", "gene", "NA", "1e999", "\0", "é", "\n\n"])


@pytest.mark.slow
@given(
    st.sampled_from(list(FILES)),
    st.lists(st.tuples(st.integers(0, 90), st.integers(0, 12), PIECES), min_size=1, max_size=3),
)
def test_damaged_text_is_read_or_refused(name, edits):
    text = FILES[name]
    for at, length, piece in edits:
        text = text[: at % (len(text) + 1)] + piece + text[at % (len(text) + 1) + length :]
    folder = Path(tempfile.mkdtemp())
    (folder / "m").mkdir()
    for each, content in (FILES | {name: text}).items():
        (folder / each).write_text(content)
    with suppress(bd.BlastError):
        if name == "sets.txt":
            assert any(read_gene_sets(folder / name).values())
        else:
            source = folder / ("m" if name.startswith("m/") else "a.csv")
            assert first(prepared(source, samples=folder / "sheet.csv")[0]).size
    shutil.rmtree(folder)
