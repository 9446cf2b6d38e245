# Ismail and Jemain (2007): `ratefit anova` gives Tables 12 and 13, and `ratefit fit` gives Table 14.
data: ../sample_data/malaysia.csv
claims: claims
exposure: exposure
std_errors: expected
family: [nbi, gpi]
mean: [use, coverage]
variables:
  coverage: {base: Comprehensive}
  use: {base: Private-male}
