"""How well the unedited draft predicts unseen policies, beside gradient boosting and two other GLM tools."""
