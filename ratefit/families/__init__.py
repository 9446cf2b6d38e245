"""The distributions of one record's response, with their derivatives. A family knows nothing of the design matrix."""
