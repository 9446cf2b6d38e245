data: policies.sas7bdat
claims: claims
exposure: exposure
family: poisson
mean: [region]
