# The analysis of both Tzougas papers, by EM, on the SIMULATED sample. `ratefit fit` gives their tables of
# coefficients and criteria, `ratefit select` their choice of terms, and `ratefit diagnose` their Figure 1.
data: ../sample_data/simulated_motor.csv
claims: claims
exposure: exposure
method: em
mean: [driver_age, power, car_age]
dispersion: [driver_age]
variables:
  driver_age: {base: 18-25}
  power: {base: low}
  car_age: {base: 0-5}
models:
  poisson: {family: poisson}
  zip: {family: zip, method: mle}
  nbi: {family: nbi}
  pig: {family: pig}
  piga: {family: piga}
  pln: {family: pln}
