"""Grouping the levels of a variable into zones."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ratefit
from benchmarks.selections import BELGIAN, SMOOTHED
from tests.support import fit_frame, portfolio, shaped_book


def test_the_zones_are_the_best_of_all_that_keep_the_order_and_each_keeps_its_premium():
    frame = shaped_book(4000)
    run = fit_frame(frame, family="poisson", mean=["make", "use"], variables={"make": {"zones": 3}})
    frame["indicated"], frame["zoned"] = (run.predict(frame, indicated=flag)["premium"] for flag in (True, False))
    relativity = run.relativities.query("term == 'make'").set_index("level")["relativity"]
    volume = frame["indicated"] / frame["make"].map(relativity)

    def loss(cuts):
        zone = frame["make"].map(relativity.rank()).map(lambda rank: np.searchsorted(cuts, rank))
        zoned = volume * frame["indicated"].groupby(zone).transform("sum") / volume.groupby(zone).transform("sum")
        return frame["indicated"] @ np.log(frame["indicated"] / zoned)

    assert frame["indicated"] @ np.log(frame["indicated"] / frame["zoned"]) == pytest.approx(
        min(map(loss, combinations(range(1, 9), 2)))
    )
    totals = frame.groupby(frame["make"].map(run.zones.set_index("level")["zone"]))[["indicated", "zoned"]].sum()
    assert len(totals) == 3
    assert_allclose(totals["zoned"], totals["indicated"])


def test_a_new_place_takes_a_zone_and_a_zone_can_be_selected():
    frame = shaped_book(4000)
    keys = {
        "variables": {"town": {"near": ["x", "y"], "zones": 4}},
        "selections": [{"variable": "town", "set": {"zone 1": 0.5}}],
    }
    run = fit_frame(frame, family="poisson", mean=["town"], **keys)
    known = run.predict(frame)["premium"].round(12).unique()
    assert len(known) == 4
    assert set(run.predict(frame.assign(town="new", x=frame["x"] + 3))["premium"].round(12)) <= set(known)
    assert set(run.zones.query("zone == 'zone 1'")["selected"]) == {0.5}


@pytest.mark.slow
def test_twenty_zones_keep_nine_tenths_of_the_belgian_postcodes_gain():
    def deviance(postcode):
        variables = {name: {"smooth": True} for name in SMOOTHED} | postcode
        config = BELGIAN | {"variables": variables, "mean": ["coverage", "fuel", *variables]}
        return ratefit.fit(config, portfolio("belgian_motor")).validate()["poisson_deviance"].item()

    near = {"near": ["long", "lat"]}
    without, smoothed, zoned = map(deviance, ({}, {"postcode": near}, {"postcode": near | {"zones": 20}}))
    assert 0.9 < (without - zoned) / (without - smoothed) != 1
