# Usage: Rscript mixtures.R PACKAGE DATA.csv COLUMN... Prints the median seconds of three warm fits, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressWarnings(suppressMessages(require(package, character.only = TRUE)))) {
  cat("missing\n")
  quit()
}
rows <- read.csv(arguments[2])
columns <- arguments[-(1:2)]
seen <- is.finite(rows$right)

if (package == "frailtypack") {
  # In quarters of a year, with a fixed smoothing value: it cannot choose one for interval-censored rows.
  rows <- transform(rows, first = pmax(left, 1e-4) / 91.31, second = ifelse(seen, right, left) / 91.31, status = 1 * seen)
  formula <- reformulate(c("cluster(cow)", columns), quote(SurvIC(first, second, status)))
  fit <- function() frailtyPenal(formula, data = rows, n.knots = 7, kappa = 0.01, print.times = FALSE)$coef
} else {
  # A Weibull hazard for the susceptible. Its logistic model is of being cured, so the signs are turned.
  # From its own starting values it fails on these data.
  rows <- transform(rows, first = ifelse(left > 0, left, NA), second = ifelse(seen, right, NA))
  formula <- reformulate(columns, quote(Surv(first, second, type = "interval2")))
  fit <- function() {
    found <- flexsurvcure(formula, data = rows, dist = "weibullPH", anc = list(scale = reformulate(columns)),
                          inits = c(0.5, 3, 1e-4))
    -coef(found)[c("theta", columns)]
  }
}
estimates <- fit()
cat("\n", median(replicate(3, system.time(fit())[["elapsed"]])), estimates, "\n")
