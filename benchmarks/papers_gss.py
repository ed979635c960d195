"""Times `ssanova` of the R package gss, for papers.py."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_NO_GSS = 3

# alpha = 1 is plain GCV, as in dsspline and the papers.
_SCRIPT = f"""
if (!requireNamespace("gss", quietly = TRUE)) quit(status = {_NO_GSS})
library(gss)
data <- read.csv("data.csv"); test <- read.csv("test.csv"); knots <- scan("knots.txt", quiet = TRUE)
used <- system.time(fit <- ssanova(y ~ x1 * x2, data = data, id.basis = knots, alpha = 1))
cat(sum(used[1:2]), format(fit$score, digits = 10), mean((predict(fit, test) - test$truth)^2))
"""


def time_gss(data, knot_rows, test):
    """CPU seconds of the fit alone, its GCV score and its test error; None without R or gss."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        test.to_csv(folder / "test.csv", index=False)
        np.savetxt(folder / "knots.txt", knot_rows + 1, "%d")
        (folder / "fit.R").write_text(_SCRIPT)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, stdout=subprocess.PIPE, text=True)
    if done.returncode == _NO_GSS:
        return None
    done.check_returncode()
    return dict(zip(("CPU s", "GCV", "MSE"), map(float, done.stdout.split()), strict=True))
