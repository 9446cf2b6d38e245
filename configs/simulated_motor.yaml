# The policies are SIMULATED from the PIGA model of Tzougas (2020), Risks 8(3), 97.
data: ../sample_data/simulated_motor.csv
claims: claims
exposure: exposure          # in years
family: [poisson, nbi, pig, piga, pln]
mean: [driver_age, power, car_age]
dispersion: [driver_age]
variables:
  driver_age: {base: 18-25}
  power: {base: low}
  car_age: {base: 0-5}
