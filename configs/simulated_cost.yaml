# The policies and their claims are SIMULATED. A powerful car's claims cost 30% more, and an old car's 20% less.
data: ../sample_data/simulated_panel.csv
claims:
  path: ../sample_data/simulated_claims.csv
  match: [policy]
  date: loss_date
  year: year
  id: claim                 # each row is a payment
  reported: report_date
  booked: payment_date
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

development: {as_of: 2025-03-31}
trend: {frequency: 0, severity: 0.04}
rates: {effective: 2025-07-01}
loadings: {claims_handling: 0.06, fixed: 40, variable: 0.18, profit: 0.05, minimum: 90, round: 1}
indication: {annual_premium: current_premium}
