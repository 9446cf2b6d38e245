# The data is not part of ratefit: docs/data.md says where it is published. Point to it with --data and --claims-file.
data: french_motor.csv.gz
claims: {path: french_claims.csv.gz, match: [IDpol]}
amount: ClaimAmount
on_unmatched: drop
exposure: Exposure
family: [poisson, nbi]
mean: &terms [VehPower, VehAge, DrivAge, BonusMalus, VehBrand, VehGas, Region, Density]
rebalance: true
severity: {family: gamma, mean: *terms, cap: 50000, std_errors: robust}
variables:
  VehPower: {bands: [5, 6, 7, 8, 9]}
  VehAge: {bands: [1, 11]}
  DrivAge: {bands: [21, 26, 31, 41, 51, 71]}
  BonusMalus: {bands: [51, 76, 101]}
  Density: {transform: log}
