"""The mixing laws of the risk level, and the numerical integration over any of them."""
