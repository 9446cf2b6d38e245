"""This module holds the tools that are compared.

Each is fitted and tuned on the training policies alone, and returns the annual claim frequency of each test policy.
"""

import contextlib
import tempfile
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

import ratefit
from benchmarks.prediction.books import Book

LEAF_COUNTS, MIN_LEAF_SIZES = (3, 8, 31), (50, 500)


class TuningTrial(NamedTuple):
    """LightGBM's cross-validated loss under some settings, at the best number of trees."""

    loss: float
    tree_count: int
    settings: dict


def one_rate(book: Book, training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    return np.full(len(test), training[book.claims].sum() / training[book.exposure].sum())


def draft(book: Book, training: pd.DataFrame, test: pd.DataFrame, **edits: str) -> np.ndarray:
    """Predict by the config that `ratefit init` drafts, with any of its keys replaced."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        training.to_parquet("learning.parquet", index=False)
        ratefit.init("learning.parquet", amount="none")
        run = ratefit.fit(yaml.safe_load(Path("config.yaml").read_text()) | edits)
        return run.predict(test)["frequency"].to_numpy()


def lightgbm(book: Book, training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Predict by gradient boosting, with the size and the number of trees chosen by three-fold cross-validation.

    Codes that are numbers keep their order.
    """
    import lightgbm as lgb

    features = pd.concat([training, test])[[*book.numbers, *book.labels, *book.coordinates]]
    features = features.astype(dict.fromkeys(features.select_dtypes(exclude="number"), "category"))
    exposure = training[book.exposure]
    trials = []
    data = lgb.Dataset(
        features[: len(training)],
        training[book.claims] / exposure,
        weight=exposure,
        params={"feature_pre_filter": False},
    )
    for leaves, min_leaf_size in product(LEAF_COUNTS, MIN_LEAF_SIZES):
        settings = {
            "objective": "poisson",
            "num_leaves": leaves,
            "min_data_in_leaf": min_leaf_size,
            "learning_rate": 0.08,
        }
        settings |= {"feature_fraction": 0.7, "bagging_fraction": 0.7, "bagging_freq": 1, "seed": 0, "verbose": -1}
        stop = [lgb.early_stopping(50, verbose=False)]
        losses = lgb.cv(settings, data, 1500, nfold=3, stratified=False, callbacks=stop)["valid poisson-mean"]
        trials.append(TuningTrial(losses[-1], len(losses), settings))
    best = min(trials, key=lambda trial: trial.loss)
    return lgb.train(best.settings, data, best.tree_count).predict(features[len(training) :])


def superglm(book: Book, training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Predict by splines that are smoothed by REML, as superglm's manual recommends for pricing."""
    from superglm import Categorical, Spline, SuperGLM

    numbers = [*book.numbers, *book.coordinates]
    features = {name: Spline(kind="cr", k=10, knot_strategy="quantile_tempered") for name in numbers}
    features |= {name: Categorical(base="most_exposed") for name in book.labels}
    model = SuperGLM(family="poisson", selection_penalty=0.0, discrete=True, features=features)
    training_x, test_x = (_typed_features(book, policies) for policies in (training, test))
    exposure = training[book.exposure].to_numpy()
    model.fit_reml(training_x, training[book.claims].to_numpy() / exposure, sample_weight=exposure)
    return np.asarray(model.predict(test_x))


def easy_glm(book: Book, training: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Predict by easy-glm's defaults: a lasso on steps, with the penalty weight chosen in five folds."""
    import polars as pl
    from easy_glm import EasyGLM

    training_x, test_x = (_typed_features(book, policies) for policies in (training, test))
    roles = {"claims": training[book.claims] * 1.0, "exposure": training[book.exposure], "traintest": 1}
    options = {"weight_col": "exposure", "divide_target_by_weight": True}
    model = EasyGLM.fit(pl.from_pandas(training_x.assign(**roles)), "claims", "Poisson", list(training_x), **options)
    return model.predict(pl.from_pandas(test_x)).to_numpy()


def _typed_features(book: Book, policies: pd.DataFrame) -> pd.DataFrame:
    types = dict.fromkeys([*book.numbers, *book.coordinates], float) | dict.fromkeys(book.labels, str)
    return policies[list(types)].astype(types)


TOOLS = {
    "ratefit, the draft": draft,
    "ratefit, its Poisson": partial(draft, family="poisson"),
    "ratefit, its Poisson without pairs": partial(draft, family="poisson", interactions="none"),
    "LightGBM, tuned": lightgbm,
    "superglm": superglm,
    "easy-glm": easy_glm,
    "One rate for all": one_rate,
}
