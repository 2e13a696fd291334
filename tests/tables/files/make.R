# The synthetic R files that tests/tables/test_formats.py reads. Run it here, in a UTF-8 locale: Rscript make.R
trial <- data.frame(
  id = 1:3, left = c(0, 1.5, NA), right = c(2, Inf, 4), count = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE),
  arm = factor(c("placebo", "drug", NA), c("placebo", "unused", "drug")),
  town = c("Plze\u0148", NA, iconv("Malm\u00f6", "UTF-8", "latin1")),
  seen = as.Date(c("2020-02-01", NA, "1950-06-30")),
  moment = as.POSIXct("2020-02-01 00:30", tz = "Australia/Sydney"),
  days = as.difftime(c(10, 20, 30), units = "days")
)
trial$stage <- structure(
  c(1, 2, 9), labels = c(low = 1, high = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
trial$scaled <- scale(c(1, 2, 3))
trial$y <- structure(cbind(time = c(1, 2, 3), status = c(1, 0, 1)), class = "Surv")
trial$notes <- list(1, "a", 1:2)
other <- data.frame(x = 1)
code <- function() stop("This must never run.")

saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_ascii.rds", ascii = TRUE, version = 2)
save(trial, code, other, file = "workspace.rda", compress = "bzip2")

# These need the package survival, and zstd on the path. tests/tables/test_hard_files.py reads them.
Sys.setenv(TZ = "Europe/Berlin")
left <- c(NA, 2, 3, 4, NA)
right <- c(1.5, 2, 5, NA, NA)
intervals <- data.frame(age = structure(c(50, 60, 70, 80, 90), label = "Age at entry"))
intervals$y <- survival::Surv(left, right, type = "interval2")
saveRDS(intervals, "intervals.rds")
saveRDS(intervals, "zstd.rds", compress = FALSE)
system("zstd --quiet --force --rm zstd.rds && mv zstd.rds.zst zstd.rds")

before <- data.frame(id = 1:2)
before$y <- survival::Surv(c(1, 2), c(0, 1), type = "left")
saveRDS(before, "left_censored.rds")

saveRDS(data.frame(seen = as.POSIXct(c("2020-02-01", "2020-07-01"))), "no_zone.rds")
parts <- data.frame(id = 1:3)
parts$seen <- as.POSIXlt(c("2020-02-01 00:00:00", NA, "1950-06-30 13:45:10"))
saveRDS(parts, "parts.rds")

nested <- data.frame(id = 1:3)
nested$inner <- data.frame(a = 1:3, b = 4:6)
saveRDS(nested, "nested.rds")
bytes <- as.raw(1:3)
save(other, bytes, file = "raw.rda")
