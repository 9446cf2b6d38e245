"""Fit LightGBM to a wide book at one setting, and stop early on every fifth policy.

Usage: python wide_lightgbm.py LEARNING [TEST]. With a test file, it prints the predicted frequencies as a JSON list.
"""

import json
import sys

import lightgbm
import numpy as np
import pandas as pd

SETTINGS = {"objective": "poisson", "num_leaves": 8, "learning_rate": 0.1, "min_data_in_leaf": 200, "seed": 1}


def features(book: pd.DataFrame) -> pd.DataFrame:
    """Return the rating variables, with the coordinates in place of the postcode."""
    variables = book.drop(columns=["claims", "exposure", "postcode", "frequency"], errors="ignore")
    return variables.astype(dict.fromkeys(variables.select_dtypes(exclude="number"), "category"))


def main(learning_file: str, test_file: str | None = None) -> None:
    book = pd.read_parquet(learning_file)
    variables = features(book)
    mean_rate = book["claims"].sum() / book["exposure"].sum()
    offset = np.log(mean_rate * book["exposure"])
    is_held_out = np.arange(len(book)) % 5 == 1
    training, held_out = (
        lightgbm.Dataset(variables[rows], book["claims"][rows], init_score=offset[rows])
        for rows in (~is_held_out, is_held_out)
    )
    stop = lightgbm.early_stopping(60, verbose=False)
    model = lightgbm.train(SETTINGS | {"verbose": -1}, training, 3000, valid_sets=[held_out], callbacks=[stop])
    if test_file:
        print(json.dumps((mean_rate * model.predict(features(pd.read_parquet(test_file)))).tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
