# Fit the wide book's main effects with mgcv's bam, on discretised covariates and two threads.
# Usage: Rscript wide_bam.R LEARNING [TEST]. With a test file, it prints the predicted frequencies as a JSON list.
# The postcodes enter by a smooth of their coordinates alone, since bam would need a dense column for each.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
read_book <- function(path) data.table::fread(path, stringsAsFactors = TRUE, data.table = FALSE)
book <- read_book(arguments[1])
terms <- c(
  sprintf("s(%s, bs = 'cs', k = 20)", grep("^number", names(book), value = TRUE)),
  sprintf("s(%s, bs = 're')", c(grep("^factor", names(book), value = TRUE), "make")),
  "s(long, lat, k = 100)", "offset(log(exposure))"
)
fit <- bam(reformulate(terms, "claims"), family = poisson, data = book, discrete = TRUE, nthreads = 2)
if (length(arguments) > 1) {
  test <- transform(read_book(arguments[2]), exposure = 1)
  cat("[", paste(suppressWarnings(predict(fit, test, type = "response")), collapse = ","), "]")
}
