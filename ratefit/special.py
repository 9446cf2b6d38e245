"""The functions of scipy.special, imported on first use. It takes longer to load than a Poisson fit takes to run."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    import scipy.special

    function = globals()[name] = getattr(scipy.special, name)
    return function
