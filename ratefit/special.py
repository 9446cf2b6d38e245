"""The functions of scipy.special, imported on first use. It takes longer to load than a Poisson fit takes to run."""

import math
from typing import Any


def approximate_chi_squared_tail(degrees_of_freedom: int, statistic: float) -> float:
    """Return a chi-squared p-value by Wilson and Hilferty's approximation, for checks that must not load SciPy."""
    variance = 2 / (9 * degrees_of_freedom)
    z = ((statistic / degrees_of_freedom) ** (1 / 3) - (1 - variance)) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)) / 2


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    import scipy.special

    function = globals()[name] = getattr(scipy.special, name)
    return function
