"""The search for interactions: each pair of the mean's variables must earn its place."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

from ratefit import special
from ratefit.analysis.selection.refit import TermRefitter, changed
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.design.layout import exposures_by_level
from ratefit.design.penalised import penalised_interaction
from ratefit.errors import RatefitError, counted
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.glm.smoothing.score_test import ScoreScreen
from ratefit.messages import progress

_FALSE_ALARM = 0.05  # about the chance of adding any pair to a book that has none


class Tried(NamedTuple):
    pair: TermKey
    evidence: float  # the gain in log marginal likelihood that the screen foresaw
    model: FittedModel | None = None  # if it was fitted
    taken: bool = False


def search_pairs(refitter: TermRefitter, terms: TermsByParameter, model: FittedModel, by: str) -> Iterator[list[Tried]]:
    """Round by round. The best pair that passes the screen is fitted, and stays if it lowers the criterion too."""
    waiting = _candidates(refitter, terms, model)
    # Twice the gain is like a chi-square of one degree on its boundary.
    price = special.chdtri(1, min(2 * _FALSE_ALARM / max(len(waiting), 1), 0.5)) / 2
    hopeful = list(waiting)
    while waiting:
        progress("%s: screening %s", model.name, counted(len(hopeful), "pair"))
        effects = [waiting[pair] for pair in hopeful]
        gains = dict(zip(hopeful, ScoreScreen(model, refitter.workspace, "mean").screen(effects), strict=True))
        tried = sorted(
            (Tried(pair, gains[pair].log_marginal_likelihood) for pair in hopeful),
            key=lambda each: -round(each.evidence, 3),
        )
        everything, taken = len(hopeful) == len(waiting), False
        for place, each in enumerate(tried):
            if taken or each.evidence < price:
                break
            del waiting[each.pair]
            more, name = changed(terms, "mean", [*terms["mean"], each.pair]), term_name(each.pair)
            try:
                warm_start = WarmStart(
                    model,
                    variance_components={("mean", name, 0): gains[each.pair].estimate},
                )
                larger = refitter.fit(more, warm_start, f"adding {name}?", accuracy=Accuracy.CRITERIA)
            except RatefitError:  # past the limit on coefficients
                continue
            taken = _is_better(larger, model, by)
            tried[place] = each._replace(model=larger, taken=taken)
            terms, model = (more, larger) if taken else (terms, model)
        yield tried
        if everything and not taken:
            return
        # Gains mostly fall as pairs go in, so the weak ones wait for a last look.
        hopeful = [each.pair for each in tried if taken and each.pair in waiting and each.evidence > price] or list(
            waiting
        )


def _candidates(refitter: TermRefitter, terms: TermsByParameter, model: FittedModel) -> dict[TermKey, Effect]:
    """A pair would undo a monotone curve, so that has none."""
    variables, present = model.variables, {frozenset(term) for term in [(), *terms["mean"]]}
    names = [term[0] for term in terms["mean"] if len(term) == 1]
    names = [name for name in names if len(variables[name].levels) != 1 and not variables[name].direction]
    exposures = exposures_by_level(
        [name for name in names if variables[name].levels], variables, refitter.workspace.dataset.policy_totals
    )
    pairs = (pair for pair in combinations(names, 2) if not any(term >= set(pair) for term in present))
    return {pair: penalised_interaction([variables[name] for name in pair], exposures, present) for pair in pairs}


def _is_better(larger: FittedModel, smaller: FittedModel, by: str) -> bool:
    """A pair of plain factors has no penalty. It is no gain if it leaves a cell of theirs without a rate."""
    if not larger.can_price or not larger.statistics.criterion(by) < smaller.statistics.criterion(by):
        return False
    lost = [(model.states[model.is_mean] == CoefficientState.UNDETERMINED).sum() for model in (larger, smaller)]
    return bool(lost[0] <= lost[1]) and not larger.layouts["mean"].effects[-1].empty_cell_count
