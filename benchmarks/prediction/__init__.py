"""This package scores the unedited draft on unseen policies, beside gradient boosting and two other GLM tools."""
