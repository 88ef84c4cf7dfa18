"""An earlier name of `ScoreTable`."""

from blast_dask.interpretation.score_table import ScoreTable

Samples = ScoreTable
