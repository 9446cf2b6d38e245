# SIMULATED: four years of 3,000 policies. The fifth year is in simulated_renewals.csv.
data: ../sample_data/simulated_panel.csv
claims: claims
exposure: exposure
policy: policy
average_cost: 2000
family: [poisson, nbi, piga]
mean: [driver_age, power, car_age]
