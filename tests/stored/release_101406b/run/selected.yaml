# The terms that `ratefit select` chose by SBC.
data: {path: ../data.csv}
claims: claims
exposure: months
exposure_per_year: 12.0
weights: count
on_missing: level
average_cost: 1800.0
rebalance: true
seed: 0
variables:
  size: {transform: log}
  age: {spline: 2}
models:
  pln:
    family: pln
    mean: [age, 'use:size']
    link: log
    method: mle
    std_errors: observed
    max_iterations: 500
    tolerance: 1.0e-08
    dispersion: []
