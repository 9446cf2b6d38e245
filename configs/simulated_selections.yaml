# Two selections on the simulated motor policies, with what each costs.
data: ../sample_data/simulated_motor.csv
claims: claims
exposure: exposure
family: nbi
mean: [driver_age, power, car_age]
average_cost: 2500
variables:
  driver_age: {base: 26+}
  power: {base: low}
  car_age: {base: 0-5}
selections:
  - {variable: driver_age, max: 2, why: "Young drivers must be able to afford cover"}
  - {round: 2}
