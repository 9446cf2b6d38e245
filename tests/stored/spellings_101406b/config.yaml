data: simulated.csv
claims: claims
family: poisson
mean: [zone, tariff]
variables: {zone: {type: factor}, tariff: {}}
output: run
