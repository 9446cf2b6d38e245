# Simulated policies and claims.
data: policies.csv
claims: {path: claims.csv, match: [policy, year]}
amount: amount
on_unmatched: drop
exposure: exposure
policy: policy
output: run
rebalance: true
variables:
  age: {smooth: true}
  make: {credibility: true}
  town: {near: [x, y]}
  power: {bands: [80, 140]}
  value: {transform: log}
  year: {type: factor, price_at: 2024}
tariff: nbi
models:
  nbi: {family: nbi, mean: [age, make, town, use, year]}
  zip: {family: zip, mean: [use*power], zero: [use]}
  sum: {family: poisson, link: identity, mean: [use, power]}
severity:
  family: [gamma, lognormal]
  mean: [value, use]
  cap: 4000
checks: {min_level_claims: 250}
