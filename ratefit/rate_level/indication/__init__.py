"""The rate indication: how much the rates must change overall, by the loss-ratio or the pure-premium method."""
