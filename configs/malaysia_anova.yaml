# Ismail and Jemain (2007): `ratefit anova` gives Table 5, and `ratefit fit` gives Table 6.
data: ../sample_data/malaysia.csv
claims: claims
exposure: exposure
std_errors: expected
family: poisson
variables:
  coverage: {base: Comprehensive}
  use: {base: Private-male}
  make: {base: Local}
  vehicle_age: {base: 0-1}
  location: {base: Central}
models:
  main_effects: {mean: [coverage, use, vehicle_age, location, make]}
  four_factor: {mean: [coverage, use, make:vehicle_age, location]}
