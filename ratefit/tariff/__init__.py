"""This package turns fitted models into a tariff and its rating plan, and selects the model that prices."""
