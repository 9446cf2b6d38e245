# The policies and their claims are SIMULATED. A powerful car's claims cost 30% more, and an old car's 20% less.
data: ../sample_data/simulated_panel.csv
claims: {path: ../sample_data/simulated_claims.csv, match: [policy], date: loss_date, year: year}
amount: paid
exposure: exposure
policy: policy
family: [poisson, nbi]
mean: [driver_age, power, car_age]
rebalance: true
severity:
  family: [gamma, lognormal, pareto]
  mean: [power, car_age]
  cap: 20000
variables:
  driver_age: {base: 18-25}
  power: {base: low}
  car_age: {base: 0-5}
