# Runs one method of R, with the arguments and the output of methods.py.

arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
sphere <- arguments[2] == "sphere"
q <- as.integer(arguments[3])
setwd(arguments[4])
if (!grepl("openblas|mkl|blis|accelerate", extSoftVersion()[["BLAS"]], ignore.case = TRUE)) {
  stop("R has no optimised BLAS; on Debian, install libopenblas0-pthread")
}

read_columns <- function(path, names) {
  values <- matrix(readBin(path, "double", file.size(path) / 8), ncol = length(names))
  setNames(as.data.frame(values), names)
}
cpu <- function() sum(proc.time()[1:2])

fit_bam <- function(formula, ...) {
  model <- bam(formula, data = data, discrete = TRUE, nthreads = 1, ...)
  function() predict(model, grid, se.fit = TRUE)$fit
}

fit_gss <- function() {
  place <- function(d) data.frame(x = I(cbind(d$b, d$a)))
  type <- list(x = if (sphere) "sphere" else "tp")
  model <- ssanova(y ~ x, type = type, data = cbind(place(data), y = data$y), nbasis = q)
  function() predict(model, place(grid), se.fit = TRUE)$fit
}

suppressMessages(if (method == "gss") library(gss) else library(mgcv))
data <- read_columns("data.bin", c("a", "b", "y"))
grid <- read_columns("grid.bin", c("a", "b"))
side <- round(sqrt(q))
ready <- cpu()
predictor <- switch(method,
  "bam s" = fit_bam(if (sphere) y ~ s(b, a, bs = "sos", k = q) else y ~ s(a, b, k = q)),
  "bam te" = if (sphere) {
    fit_bam(y ~ te(a, b, bs = c("cc", "cr"), k = side), knots = list(a = c(-180, 180)))
  } else {
    fit_bam(y ~ te(a, b, k = side))
  },
  "gss" = fit_gss()
)
fitted <- cpu()
values <- predictor()
cat(ready, fitted - ready, cpu() - fitted, "\n")
writeBin(as.double(values), "fitted.bin")
