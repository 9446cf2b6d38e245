"""The rating plan, which holds the rates, and how a fitted model is turned into one."""
