"""The columns of claims, exposure and cost are chosen here for a draft."""
