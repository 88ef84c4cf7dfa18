"""Cox's model against R's survival, and random effects against metafor."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support.patients import as_scores, as_table, patients

import blast_dask as bd

pytestmark = pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")

SCRIPT = """
library(survival)
suppressMessages(library(metafor))
given <- commandArgs(TRUE)
is_cox <- given[1] == "cox"
table <- read.csv("samples.csv", na.strings = "")
table <- table[complete.cases(table), ]
programs <- grep("^p[0-9]+$", names(table), value = TRUE)
held <- setdiff(names(table), c(programs, "study", "x", "event"))
tight <- list(threshold = 1e-13, stepadj = 0.5, maxiter = 1e4)
test <- function(rows, program) {
  others <- Filter(function(name) length(unique(rows[[name]])) > 1, c(held, "study"))
  if (is_cox) {
    others <- sub("^study$", "strata(study)", others)
    model <- coxph(reformulate(c(program, others), "Surv(x, event)"), rows)
    c(summary(model)$coefficients[program, c(1, 3, 5)], confint(model)[program, ], nrow(rows))
  } else {
    model <- lm(reformulate(c("x", others), program), rows)
    c(summary(model)$coefficients["x", c(1, 2, 4)], confint(model)["x", ], nrow(rows))
  }
}
found <- NULL
for (program in programs) {
  own <- t(sapply(split(table, table$study), test, program))
  meta <- rma(own[, 1], sei = own[, 2], test = "adhoc", control = tight)
  random <- c(meta$b, meta$ci.lb, meta$ci.ub, meta$pval, meta$I2 / 100, meta$QEp)
  rows <- rbind(all = c(test(table, program), random), cbind(own, matrix(NA, nrow(own), 6)))
  found <- rbind(found, data.frame(as.integer(substring(program, 2)), rownames(rows), unname(rows)))
}
write.csv(found, "found.csv", row.names = FALSE)
"""
COLUMNS = [
    *("program", "study", "effect", "standard_error", "p_value", "lower", "upper", "samples"),
    *("random_effect", "random_lower", "random_upper", "random_p_value", "i_squared"),
    "heterogeneity_p_value",
]


def assert_as_in_r(folder, result, table, names, adjust):
    """`names` is a trait, or a time and an event."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    is_cox = len(names) == 2
    found = bd.associate(result, **{"survival" if is_cox else "traits": names}, adjust=adjust)
    given = table[["study", *table.filter(regex=r"^p\d+$"), *names, *adjust]]
    renamed = given.rename(columns=dict(zip(names, ["x", "event"], strict=False)))
    renamed.to_csv(folder / "samples.csv", index=False)
    (folder / "test.R").write_text(SCRIPT)
    subprocess.run(["Rscript", "test.R", "cox" if is_cox else "lm"], cwd=folder, check=True)
    expected = pd.read_csv(folder / "found.csv", names=COLUMNS, header=0, index_col=[0, 1])
    # A trait's heterogeneity is an F test, and not Cochran's Q.
    expected = expected.sort_index().iloc[:, : None if is_cox else -1]
    found = found.set_index(COLUMNS[:2]).sort_index()
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-4, atol=1e-7)
    np.testing.assert_array_equal(
        found["hazard_ratio"], np.exp(found["effect"]) if is_cox else np.nan
    )


@pytest.mark.parametrize(
    ("names", "adjust"),
    [(["months", "event"], []), (["months", "event"], ["age", "grade"]), (["age"], ["grade"])],
)
def test_made_up_patients(tmp_path, names, adjust):
    table = patients()
    assert_as_in_r(tmp_path, as_scores(table), table, names, adjust)


@pytest.mark.parametrize(
    ("folders", "endpoint", "adjust"),
    [
        (["breast"], ["t.dmfs", "e.dmfs"], ["age", "er"]),
        (["ovarian", "ovarian_more"], ["os_days", "os_event"], ["age", "stage"]),
    ],
    ids=["breast", "ovarian"],
)
def test_real_cohorts(shared, tmp_path, folders, endpoint, adjust):
    files = [path for name in folders for path in sorted((shared / "data" / name).glob("*.tsv.gz"))]
    sheet = shared / "data" / folders[-1] / "samples.csv"
    programs = bd.programs(bd.prepare(files, None, samples=sheet, missing="keep"), count=12)
    table = as_table(programs)
    assert_as_in_r(tmp_path, programs, table, endpoint, [])
    assert_as_in_r(tmp_path, programs, table, endpoint, adjust)
    assert_as_in_r(tmp_path, programs, table, ["age"], [])
