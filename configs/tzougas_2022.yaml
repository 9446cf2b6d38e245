# Tzougas, Hong and Ho (2022): the printed models of Table 2.
# The Greek portfolio is private. The SIMULATED sample only supplies the risk classes, so the premiums and
# bonus-malus indices of this run are meaningful, and its likelihoods are not.
data: ../sample_data/simulated_motor.csv
claims: claims
exposure_per_year: 0.2857142857142857   # the printed coefficients are per 3.5 years
mean: [driver_age, power, car_age]
dispersion: [driver_age]
models:
  nbi:
    family: nbi
    fixed:
      mean: {intercept: -0.4729, driver_age: {26+: -1.2390}, power: {high: 1.0378}, car_age: {6+: -0.6481}}
      dispersion: {intercept: -2.4935, driver_age: {26+: 0.8878}}
  zip:
    family: zip
    fixed:
      mean: {intercept: -0.1277, driver_age: {26+: -1.2454}, power: {high: 0.9892}, car_age: {6+: -0.6398}}
      zero: {intercept: -0.832106}   # the logit of the printed 0.3032
  pln:
    family: pln
    fixed:
      mean: {intercept: -0.4709, driver_age: {26+: -1.2360}, power: {high: 1.0469}, car_age: {6+: -0.6586}}
      dispersion: {intercept: -1.0969, driver_age: {26+: 0.3481}}
