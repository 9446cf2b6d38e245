# Tzougas (2020): Tables 5 and 7 to 10, from the printed Table 3.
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
  pig:
    family: pig
    fixed:
      mean: {intercept: -0.4772, driver_age: {26+: -1.2361}, power: {high: 1.1135}, car_age: {6+: -0.7196}}
      dispersion: {intercept: -2.1937, driver_age: {26+: 0.7366}}
  piga:
    family: piga
    fixed:   # car age is printed as -2.6608; the paper's own premiums need -0.6487
      mean: {intercept: -0.4114, driver_age: {26+: -1.2654}, power: {high: 0.9752}, car_age: {6+: -0.6487}}
      dispersion: {intercept: 2.1639, driver_age: {26+: -0.7704}}
