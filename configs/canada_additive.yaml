# Ismail and Jemain (2007), Table 23.
data: ../sample_data/canada.csv
claims: claims
exposure: exposure
mean: [class, merit]
std_errors: expected
link: identity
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
