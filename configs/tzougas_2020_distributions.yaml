# Tzougas (2020): Table 6, from the printed Table 2. Each dispersion is the log of the printed phi.
# The Greek portfolio is private. The SIMULATED sample only supplies the risk classes, so the premiums and
# bonus-malus indices of this run are meaningful, and its likelihoods are not.
data: ../sample_data/simulated_motor.csv
claims: claims
exposure_per_year: 0.2857142857142857   # the printed coefficients are per 3.5 years
relativities: {intercept: 0.4827}
models:
  nbi: {family: nbi, fixed: {dispersion: {intercept: -0.341505}}}
  pig: {family: pig, fixed: {dispersion: {intercept: -0.250129}}}
  piga: {family: piga, fixed: {dispersion: {intercept: 0.698483}}}
