# Ismail and Jemain (2007), section 6.6: the additive fit that they could not finish.
data: ../sample_data/malaysia.csv
claims: claims
exposure: exposure
std_errors: expected
link: identity
family: [poisson, nbi, gpi]
mean: [coverage, use, make:vehicle_age, location]
variables:
  coverage: {base: Comprehensive}
  use: {base: Private-male}
  make: {base: Local}
  vehicle_age: {base: 0-1}
  location: {base: Central}
