"""The variances of penalised terms, estimated by marginal likelihood (REML)."""
