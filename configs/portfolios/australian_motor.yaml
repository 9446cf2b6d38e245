# The data is not part of ratefit: docs/data.md says where it is published. Point to it with --data.
data: australian_motor.csv.gz
claims: numclaims
exposure: exposure
family: [poisson, nbi, pig, piga, pln]
mean: [agecat, veh_age, area, gender]
variables:
  agecat: {type: factor}
  veh_age: {type: factor}
