"""Each tool learns from some policies alone, its tuning included, and gives the yearly rates of others."""

import contextlib
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import ratefit
from benchmarks.prediction.books import Book

LEAVES, LEAST_IN_A_LEAF = (3, 8, 31), (50, 500)


def one_rate(book: Book, learning: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    return np.full(len(test), learning[book.claims].sum() / learning[book.exposure].sum())


def draft(book: Book, learning: pd.DataFrame, test: pd.DataFrame, pairs: bool = False) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        learning.to_parquet("learning.parquet", index=False)
        ratefit.init("learning.parquet", amount="none")
        config = yaml.safe_load(Path("config.yaml").read_text()) | {"family": "poisson"}
        run = ratefit.fit(ratefit.select(config, interactions=True).config if pairs else config)
        return run.predict(test)["frequency"].to_numpy()


def with_pairs(book: Book, learning: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    return draft(book, learning, test, pairs=True)


def lightgbm(book: Book, learning: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The size of the trees and their number are chosen in three folds. Codes that are numbers keep their order."""
    import lightgbm as lgb

    both = pd.concat([learning, test])[[*book.numbers, *book.labels, *book.map]]
    both = both.astype(dict.fromkeys(both.select_dtypes(exclude="number"), "category"))
    exposure, tried = learning[book.exposure], []
    data = lgb.Dataset(
        both[: len(learning)], learning[book.claims] / exposure, weight=exposure, params={"feature_pre_filter": False}
    )
    for leaves, least in product(LEAVES, LEAST_IN_A_LEAF):
        settings = {"objective": "poisson", "num_leaves": leaves, "min_data_in_leaf": least, "learning_rate": 0.08}
        settings |= {"feature_fraction": 0.7, "bagging_fraction": 0.7, "bagging_freq": 1, "seed": 0, "verbose": -1}
        stop = [lgb.early_stopping(50, verbose=False)]
        losses = lgb.cv(settings, data, 1500, nfold=3, stratified=False, callbacks=stop)["valid poisson-mean"]
        tried.append((losses[-1], len(losses), settings))
    _, trees, settings = min(tried, key=lambda each: each[0])
    return lgb.train(settings, data, trees).predict(both[len(learning) :])


def superglm(book: Book, learning: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Splines by REML, as its manual recommends for pricing."""
    from superglm import Categorical, Spline, SuperGLM

    numbers = [*book.numbers, *book.map]
    features = {name: Spline(kind="cr", k=10, knot_strategy="quantile_tempered") for name in numbers}
    features |= {name: Categorical(base="most_exposed") for name in book.labels}
    model = SuperGLM(family="poisson", selection_penalty=0.0, discrete=True, features=features)
    known, new = (_typed(book, each) for each in (learning, test))
    exposure = learning[book.exposure].to_numpy()
    model.fit_reml(known, learning[book.claims].to_numpy() / exposure, sample_weight=exposure)
    return np.asarray(model.predict(new))


def easy_glm(book: Book, learning: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Its defaults: a lasso on steps, with the strength chosen in five folds."""
    import polars as pl
    from easy_glm import EasyGLM

    known, new = (_typed(book, each) for each in (learning, test))
    roles = {"claims": learning[book.claims] * 1.0, "exposure": learning[book.exposure], "traintest": 1}
    options = {"weight_col": "exposure", "divide_target_by_weight": True}
    model = EasyGLM.fit(pl.from_pandas(known.assign(**roles)), "claims", "Poisson", list(known), **options)
    return model.predict(pl.from_pandas(new)).to_numpy()


def _typed(book: Book, policies: pd.DataFrame) -> pd.DataFrame:
    types = dict.fromkeys([*book.numbers, *book.map], float) | dict.fromkeys(book.labels, str)
    return policies[list(types)].astype(types)


TOOLS = {
    "ratefit, the draft": draft,
    "ratefit, with pairs": with_pairs,
    "LightGBM, tuned": lightgbm,
    "superglm": superglm,
    "easy-glm": easy_glm,
    "One rate for all": one_rate,
}
