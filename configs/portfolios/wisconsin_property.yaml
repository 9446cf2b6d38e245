# The data is not part of ratefit: docs/data.md says where it is published. Point to it with --data.
data: wisconsin_property.csv.gz
claims: Freq
family: [poisson, nbi, pig, piga, pln]
mean: [EntityType, NoClaimCredit, Fire5, LnCoverage, lnDeduct]
variables:
  NoClaimCredit: {type: factor}
  Fire5: {type: factor}
