# ter Berg (1996), Tables 2 and 3.
data: ../sample_data/canada.csv
claims: claims
exposure: exposure
mean: [class, merit]
variables:
  class: {base: 1}
  merit: {base: A}
models:
  poisson: {family: poisson}
  hessian: {family: lagrangian}
  information: {family: lagrangian, std_errors: expected}
  intercept_only: {family: lagrangian, mean: []}
