"""The writer of tables against pandas' reader."""

import io

import numpy as np
import pandas as pd
import pytest

from blast_dask.exporting.csv_text import table_bytes


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("odd", [np.nan, np.inf])
def test_every_value_and_awkward_text_come_back(dtype, odd):
    random = np.random.default_rng(0)
    numbers = (random.normal(size=(4, 3)) * 10.0 ** random.integers(-30, 30, (4, 3))).astype(dtype)
    numbers[1, 0] = numbers[3, 2] = odd
    table = pd.DataFrame(numbers, columns=["x", "y,", "z"])
    table.insert(0, "id", ["a,b", 'null"', "two\nlines", "],["])
    table["count"] = range(4)
    for part in (table, table.iloc[:, 1:4], table[:0]):
        read = pd.read_csv(io.BytesIO(table_bytes(part)), float_precision="round_trip")
        pd.testing.assert_frame_equal(read.astype(part.dtypes), part, check_exact=True)


def test_formulas_stay_text_and_excel_is_told_the_encoding():
    cells = ["=1+1", " @a", "\u00a0-b", "\tc", "CD4↓", "a=b", None, 3]
    content = table_bytes(pd.DataFrame({"+name": cells, "number": -1.5}))
    assert content.startswith(b"\xef\xbb\xbf")
    read = pd.read_csv(io.BytesIO(content), keep_default_na=False)
    assert read["'+name"].tolist() == [*(f"'{c}" for c in cells[:4]), "CD4↓", "a=b", "", "3"]
    assert set(read["number"]) == {-1.5}
