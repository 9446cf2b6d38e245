data: wisconsin_property.csv.gz
claims: Freq
family: [poisson, nbi, pig, piga, pln]
mean: [EntityType, NoClaimCredit, Fire5, LnCoverage, lnDeduct]
variables:
  NoClaimCredit: {type: factor}
  Fire5: {type: factor}
