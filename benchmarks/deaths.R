# Usage: Rscript deaths.R SmoothHazard DATA.csv ROUNDS COLUMN... Prints the median seconds of a fit, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(suppressMessages(require(arguments[1], character.only = TRUE)))) {
  cat("missing\n")
  quit()
}
rows <- read.csv(arguments[2])
rounds <- as.integer(arguments[3])
columns <- arguments[-(1:3)]
rows$ill <- 1 * is.finite(rows$right)
rows$right <- ifelse(rows$ill == 1, rows$right, rows$left)

illness <- reformulate(columns, quote(Hist(time = list(left, right), event = ill)))
death <- reformulate(columns, quote(Hist(time = end, event = died, entry = entry)))
# These knots and smoothing values are the package's defaults. It does not search for better ones here.
fit <- function() {
  idm(formula01 = illness, formula02 = death, formula12 = reformulate(columns), data = rows,
      method = "Splines", n.knots = c(7, 7, 7), kappa = c(1e6, 5e5, 2e4))
}
# The work is in Fortran, so the first fit is as fast as any.
seconds <- numeric(rounds)
for (round in seq_len(rounds)) {
  seconds[round] <- system.time(model <- fit())[["elapsed"]]
}
cat("\n", median(seconds), model$coef, "\n")
