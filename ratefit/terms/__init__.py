"""Rating variables as terms of a model, and the design that their effects make. A term never sees a family."""
