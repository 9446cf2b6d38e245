"""Probabilities of claim counts and their derivatives, record by record. A family never sees a design."""
