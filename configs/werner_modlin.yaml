# Werner and Modlin (2016), Basic Ratemaking, Appendix A: personal auto property damage. Run `ratefit indicate` on it.
data: ../sample_data/werner_modlin_years.csv
period: year
exposure: earned_exposure
claims: claims              # The book gives only the total of 3,612, which the file shares out by exposure.
amount: reported_losses
family: poisson
development:
  as_of: 2016-03-31
  triangle: ../sample_data/werner_modlin_triangle.csv
  average: medial
trend:
  frequency: 0
  severity: {before: -0.005, 2015-07-01: 0.005}   # The book's two-step trend of the pure premium.
rates: {effective: 2017-01-01, months_in_force: 12, term_months: 6}
loadings: {claims_handling: 0.143, variable: 0.17, profit: 0.05}
indication:
  earned_premium: earned_premium
  rate_changes:
    {2011-04-01: -0.05, 2012-07-01: 0.10, 2013-10-01: 0.05, 2014-07-01: -0.02, 2015-10-01: 0.05, 2016-01-01: 0.05}
  latest_premium: {average: 115.35, written: 2015-07-01}
  premium_trend: 0.02
  fixed_expense_ratio: 0.113
  complement: 0.062
