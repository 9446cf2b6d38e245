"""A simulated book as wide as an insurer's: 30 numbers, 18 small factors, 800 makes and 10,000 postcodes.

Twelve of the numbers and eight of the factors affect the claims, as do the make, the place and three pairs.
"""

import numpy as np
import pandas as pd

TRUE_PAIRS = {"number_1:factor_0", "number_2:number_3", "number_5:factor_2"}
MAKES, POSTCODES = 800, 10_000
SHAPES = (np.tanh, lambda z: np.abs(z) - 0.8, lambda z: (z > 0.7) - 0.25, lambda z: np.sin(1.5 * z))


def _labels(prefix: str, codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{prefix}{code}" for code in range(codes.max() + 1)])


def wide_book(rows: int, seed: int = 0, width: int = 1) -> pd.DataFrame:
    """Return the policies, with their true `frequency`. `width` multiplies the numbers and the small factors."""
    random = np.random.default_rng(seed)
    common = random.normal(size=rows)
    log_rate = np.full(rows, -2.6)
    columns, normal_scores, level_codes = {}, [], []
    for number in range(30 * width):
        z = random.normal(size=rows) + (0.5 * common if number % 3 == 0 else 0.0)
        normal_scores.append(z if number < 6 else None)
        columns[f"number_{number}"] = np.round(50 + 12 * z if number % 2 else np.exp(8 + 0.6 * z))
        if number % 30 < 12:
            log_rate += random.uniform(0.08, 0.3) * SHAPES[number % 4](z)
    for number in range(18 * width):
        level_count = 2 + number % 18
        codes = random.choice(level_count, rows, p=random.dirichlet(np.full(level_count, 4)))
        level_codes.append(codes if number < 3 else None)
        columns[f"factor_{number}"] = _labels("L", codes)
        if number % 18 < 8:
            log_rate += random.normal(0, 0.12, level_count)[codes]

    make = np.minimum(random.exponential(150, rows).astype(int), MAKES - 1)
    x, y = random.uniform(0, 5, (POSTCODES, 2)).T
    postcode = random.integers(POSTCODES, size=rows)
    log_rate += random.normal(0, 0.15, MAKES)[make] + 0.3 * (np.sin(2 * x) * np.cos(1.3 * y))[postcode]
    log_rate += 0.25 * np.tanh(normal_scores[1]) * (level_codes[0] == 1)
    log_rate += 0.15 * np.tanh(normal_scores[2]) * np.tanh(normal_scores[3])
    log_rate += 0.3 * (normal_scores[5] < -0.8) * (level_codes[2] == 0)
    exposure = np.where(random.random(rows) < 0.7, 1.0, random.uniform(0.05, 1, rows)).round(3)
    frequency = np.exp(log_rate)
    columns |= {"make": _labels("M", make), "postcode": _labels("P", postcode)}
    columns |= {"long": x[postcode].round(4), "lat": (47 + y[postcode]).round(4), "exposure": exposure}
    claims = random.poisson(exposure * frequency * random.gamma(3, 1 / 3, rows))
    book = pd.DataFrame(columns | {"claims": claims, "frequency": frequency})
    return book.astype(dict.fromkeys(book.select_dtypes("category"), str))
