# The data is not part of ratefit: docs/data.md says where it is published. Point to it with --data.
data: french_motor.csv.gz
claims: ClaimNb
exposure: Exposure
family: [poisson, nbi]
mean: [VehPower, VehAge, DrivAge, BonusMalus, VehBrand, VehGas, Region, Density]
variables:
  VehPower: {bands: [5, 6, 7, 8, 9]}
  VehAge: {bands: [1, 11]}
  DrivAge: {bands: [21, 26, 31, 41, 51, 71]}
  BonusMalus: {bands: [51, 76, 101]}
  Density: {transform: log}
