# Simulated policies and claims.
data: policies.csv
claims: {path: claims.csv, match: [policy, year]}
amount: amount
on_unmatched: drop
exposure: exposure
output: perils
rebalance: true
variables:
  age: {smooth: decreasing}
  value: {spline: 3}
  power: {bands: auto}
family: [poisson, nbi]
mean: [age, use, power]
severity: {mean: [value]}
perils:
  column: cover
  models:
    glass: {where: [glass == yes], mean: [use, make]}
