# ter Berg (1996), Table 1: Swiss motor policies of 1961 by claim count, from Bichsel (1964).
data: ../sample_data/switzerland.csv
claims: claims
weights: policies
family: [poisson, lagrangian, nbi, pig]
