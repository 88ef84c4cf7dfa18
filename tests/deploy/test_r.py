"""The recipe for R users, in R."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support.deployment import ROOT

DATA = """
set.seed(1)
samples <- data.frame(batch = rep(1:2, 40), age = rnorm(80), row.names = paste0("s-", 1:80))
samples$stage <- ifelse(samples$age > 0, "late", "early")
samples$stage[1:20] <- NA
expression <- outer(c(rep(2, 30), rep(0, 270)), samples$age) + rnorm(300 * 80)
dimnames(expression) <- list(paste0("Gene", 1:300), rownames(samples))
"""
CHECKS = """
stopifnot(nrow(activity) == 2, nrow(scores) == 80, cor(scores$program_0, scores$age) > 0.9)
stopifnot(all(paste0("Gene", 1:30) %in% sure_genes), length(sure_genes) < 40)
stopifnot(sum(is.na(scores$stage)) == 20, grepl("^Gene", programs$program_name[1]))
stopifnot(identical(names(coef(lm(program_0 ~ stage, scores))), c("(Intercept)", "stagelate")))
"""


def test_the_recipe_runs(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs/r.md").read_text(), re.DOTALL)
    (tmp_path / "recipe.R").write_text("\n".join([DATA, *blocks, CHECKS]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # R would put the system's libraries first, and so another build's libpython.
    environment = os.environ | {
        "PATH": path,
        "R_LD_LIBRARY_PATH": sysconfig.get_config_var("LIBDIR"),
    }
    subprocess.run(["Rscript", "recipe.R"], cwd=tmp_path, env=environment, check=True)
