# Ismail and Jemain (2007), Tables 7 to 11: Malaysian motor tariff cells, with South grouped with Central.
data: ../sample_data/malaysia.csv
claims: claims
exposure: exposure
std_errors: expected
mean: [coverage, use, make:vehicle_age, location]
variables:
  coverage: {base: Comprehensive}
  use: {base: Private-male}
  make: {base: Local}
  vehicle_age: {base: 0-1}
  location: {base: Central, groups: {Central: [Central, South]}}
models:
  poisson: {family: poisson}
  nbi: {family: nbi}
  nbi_moment: {family: nbi, method: moment}
  nbii_moment: {family: nbii, method: moment}
  gpi: {family: gpi}
  gpi_moment: {family: gpi, method: moment}
  gpii_moment: {family: gpii, method: moment}
