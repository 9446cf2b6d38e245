# Ismail and Jemain (2007), Tables 15 and 16: wave damage to ships, from McCullagh and Nelder (1989).
data: ../sample_data/ships.csv
claims: incidents
exposure: service
exposure_per_year: 12       # months
std_errors: expected
mean: [type, year, period]
variables:
  type: {base: A}
  year: {base: 60}
  period: {base: 60}
models:
  poisson: {family: poisson}
  nbi: {family: nbi}
  nbi_moment: {family: nbi, method: moment}
  nbii_moment: {family: nbii, method: moment}
  gpi: {family: gpi}
  gpi_moment: {family: gpi, method: moment}
  gpii_moment: {family: gpii, method: moment}
