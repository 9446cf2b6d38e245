# Ismail and Jemain (2007), Tables 17 to 19: Canadian motor liability, from Bailey and Simon (1960).
data: ../sample_data/canada.csv
claims: claims
exposure: exposure
mean: [class, merit]
std_errors: expected
variables:
  class: {base: 1}
  merit: {base: A}
models:
  poisson: {family: poisson}
  nbi: {family: nbi}
  nbi_moment: {family: nbi, method: moment}
  nbii_moment: {family: nbii, method: moment}
  gpi: {family: gpi}
  gpi_moment: {family: gpi, method: moment}
  gpii_moment: {family: gpii, method: moment}
