# Average costs of 8,942 UK collision claims in 32 cells: Mildenhall (1999), after McCullagh and Nelder (1989).
# The table has no exposure, so only the severity model is meaningful here.
data: ../sample_data/uk_collision.csv
claims: Claim_Count
amount: Cost                # Severity x Claim_Count
family: poisson
severity:
  family: [gamma, inverse_gaussian]
  mean: [Age, Vehicle_Use]
variables:
  Age: {base: F}
  Vehicle_Use: {base: DriveShort}
