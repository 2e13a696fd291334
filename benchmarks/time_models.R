# Usage: Rscript time_models.R PACKAGE DATA.csv COLUMN... Prints the median seconds of three warm fits, then beta.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressWarnings(suppressMessages(require(package, character.only = TRUE)))) {
  cat("missing\n")
  quit()
}
rows <- read.csv(arguments[2])
columns <- arguments[-(1:2)]

if (package == "msm") {
  # A row for each observed state, where 99 is unknown. The baseline's steps are among the covariates.
  settings <- list(state ~ time, subject = quote(id), data = rows, qmatrix = rbind(c(0, 0.1), c(0, 0)),
                   covariates = reformulate(columns), censor = 99, censor.states = c(1, 2))
  fit <- function() suppressWarnings(do.call(msm, settings))$estimates[-1]
} else {
  rows$kind <- ifelse(is.finite(rows$right), ifelse(rows$left == 0, 2, 3), 0)
  rows$first <- ifelse(rows$left == 0, rows$right, rows$left)
  rows$second <- ifelse(rows$kind == 3, rows$right, rows$first)
  linear <- reformulate(columns[1], quote(Surv(first, second, kind, type = "interval")))
  smooth <- reformulate(c("s(log(first))", sprintf("s(%s)", columns[2])))
  fit <- function() coef(pstpm2(linear, data = rows, smooth.formula = smooth))[columns[1]]
}
beta <- fit()
cat("\n", median(replicate(3, system.time(fit())[["elapsed"]])), beta, "\n")
