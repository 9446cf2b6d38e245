# The policies are SIMULATED.
data: data.csv
claims: claims
exposure: exposure
policy: policy
average_cost: 1500
rebalance: true
output: run
mean:
- region
- use
- age
- year
variables:
  age:
    spline: 2
  year:
    type: factor
    price_at: 2024
  band:
    column: age
    bands:
    - 40
models:
  poisson:
    family: poisson
  piga:
    family: piga
    dispersion:
    - use
    offset: discount
  held:
    family: zip
    mean:
    - use*band
    zero:
    - use
    relativities:
      use:
        trade: 1.3
  sum:
    family: nbii
    link: identity
    method: moment
    mean:
    - use
