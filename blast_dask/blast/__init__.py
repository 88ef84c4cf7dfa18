"""The paper's method, BLAST: a covariance shared by all studies, and one for each."""
