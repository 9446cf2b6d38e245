# The policies are SIMULATED.
data: data.csv
claims: claims
exposure: months
exposure_per_year: 12
weights: count
on_missing: level
average_cost: 1800
rebalance: true
output: run
variables:
  region: {groups: {North: [North, West]}}
  size: {transform: log}
  year: {type: numeric, price_at: 2024}
  age: {spline: 2}
  band: {column: age, bands: [30, 60], base: 45}
models:
  nbi: {family: nbi, mean: [region, use, size, year, south], dispersion: [band], offset: discount, std_errors: robust}
  pln: {family: pln, mean: [age, "use:size"]}
  zinbi: {family: zinbi, mean: [use*band]}
  sum: {family: poisson, link: identity, mean: [region, band]}
  cut_short: {family: pig, max_iterations: 1}
