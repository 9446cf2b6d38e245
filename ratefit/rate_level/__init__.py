"""The level of the rates: development, trend, the steps to the gross premium, and the indicated rate change."""
