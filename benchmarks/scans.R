# Usage: Rscript scans.R ICSKAT DATA.csv. Prints the median seconds to test each column g* alone, then each |z|.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(suppressMessages(require(ICSKAT)))) {
  cat("missing\n")
  quit()
}
rows <- read.csv(arguments[2])
markers <- as.matrix(rows[grep("^g[0-9]", names(rows))])
seen <- as.numeric(is.finite(rows$right))
begun <- as.numeric(rows$left > 0)
ends <- ifelse(seen == 1, rows$right, rows$left)
design <- make_IC_dmat(as.matrix(rows[c("sex", "age")]), rows$left, ends, seen, begun)
# The fit without markers is not timed, on either side.
null <- ICSKAT_fit_null(c(0, 0, 0, 1, 0), design$left_dmat, design$right_dmat, seen, begun, rows$left, ends)
inverse <- solve(null$Itt)
test <- function() {
  ICsingleSNP(design$left_dmat, design$right_dmat, rows$left, ends, seen, begun, markers, null$beta_fit, inverse, 2)
}
found <- test()
cat("\n", median(replicate(3, system.time(test())[["elapsed"]])), sqrt(found$testStats), "\n")
