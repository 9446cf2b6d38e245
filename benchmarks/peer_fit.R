# Fit the French terms with gamlss, with DrivAge in the dispersion, from the CSV file to standard errors.
# Usage: Rscript peer_fit.R FAMILY FILE. It prints the package's version, and then the log-likelihood.
suppressMessages(library(gamlss))
arguments <- commandArgs(trailingOnly = TRUE)
records <- data.table::fread(arguments[2], stringsAsFactors = TRUE, data.table = FALSE)
bands <- list(VehPower = 5:9, VehAge = c(1, 11), DrivAge = c(21, 26, 31, 41, 51, 71), BonusMalus = c(51, 76, 101))
for (name in names(bands)) records[[name]] <- factor(findInterval(records[[name]], bands[[name]]))
fit <- gamlss(
  ClaimNb ~ VehPower + VehAge + DrivAge + BonusMalus + VehBrand + VehGas + Region + log(Density) + offset(log(Exposure)),
  sigma.formula = ~DrivAge, family = toupper(arguments[1]), data = records, trace = FALSE
)
invisible(capture.output(summary(fit, type = "qr")))
cat(format(packageVersion("gamlss")), format(as.numeric(logLik(fit)), digits = 12), "\n")
