"""Laws of the risk level, and the one quadrature that integrates over any of them."""
