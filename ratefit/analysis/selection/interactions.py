"""Search for two-way interactions among the variables of the mean, by forward selection.

Each pair is screened without a refit: the score and the information of the current model predict its gain in log
marginal likelihood. The best pair over a threshold is fitted, and is kept if it also lowers the information criterion.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from ratefit import special
from ratefit.analysis.selection.refit import TermRefitter, replace_terms
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.design.layout import exposures_by_level
from ratefit.design.penalised import penalised_interaction
from ratefit.errors import RatefitError, counted
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.glm.smoothing.score_test import ScoreScreen, ScreenedTerm
from ratefit.messages import progress

_FAMILYWISE_ERROR_RATE = 0.05  # about the chance of adding any pair to a book that has no interaction


class PairTrial(NamedTuple):
    """What became of one pair of variables in one round of the search."""

    pair: TermKey
    predicted_gain: float  # in log marginal likelihood, according to the screen
    model: FittedModel | None = None  # the fit with the pair added, if there was one
    is_accepted: bool = False


def search_pairs(
    refitter: TermRefitter, terms: TermsByParameter, model: FittedModel, criterion: str
) -> Iterator[list[PairTrial]]:
    """Yield the trials of each round, with the highest predicted gain first. A round accepts at most one pair.

    A pair is fitted at most once. The search ends when a round has screened all the remaining pairs and accepted none.
    """
    remaining = _candidate_pairs(refitter, terms, model)
    threshold = _gain_threshold(len(remaining))
    shortlist = list(remaining)
    while remaining:
        screened = _screen_pairs(refitter, model, shortlist, remaining)
        trials = [PairTrial(pair, screened[pair].log_marginal_likelihood) for pair in shortlist]
        trials.sort(key=lambda trial: -round(trial.predicted_gain, 3))
        has_screened_all = len(shortlist) == len(remaining)
        is_accepted = False
        for position, trial in enumerate(trials):
            if is_accepted or trial.predicted_gain < threshold:
                break
            del remaining[trial.pair]
            larger_terms = replace_terms(terms, "mean", [*terms["mean"], trial.pair])
            larger = _fit_with_pair(refitter, larger_terms, model, trial.pair, screened[trial.pair])
            if larger is None:
                continue
            is_accepted = _is_improvement(larger, model, criterion)
            trials[position] = trial._replace(model=larger, is_accepted=is_accepted)
            if is_accepted:
                terms, model = larger_terms, larger
        yield trials
        if has_screened_all and not is_accepted:
            return
        # Gains mostly fall as pairs are added, so the weak pairs wait for a last round that screens them all.
        promising = [trial.pair for trial in trials if trial.pair in remaining and trial.predicted_gain > threshold]
        shortlist = promising if is_accepted and promising else list(remaining)


def _gain_threshold(pair_count: int) -> float:
    """Return the gain in log marginal likelihood that a pair needs, with a Bonferroni correction for their number.

    With no interaction, a variance lies on its boundary. Twice the gain is then about chi-bar-squared: an even mixture
    of 0 and a chi-squared with one degree of freedom.
    """
    tail_probability = min(2 * _FAMILYWISE_ERROR_RATE / max(pair_count, 1), 0.5)
    return float(special.chdtri(1, tail_probability) / 2)


def _candidate_pairs(refitter: TermRefitter, terms: TermsByParameter, model: FittedModel) -> dict[TermKey, Effect]:
    """Return the penalised interaction of each pair of main effects that no term of the mean contains yet.

    A monotone variable gets no pair, since an interaction would undo its constraint.
    """
    variables = model.variables
    present = {frozenset(term) for term in [(), *terms["mean"]]}
    main_effects = [term[0] for term in terms["mean"] if len(term) == 1]
    names = [name for name in main_effects if len(variables[name].levels) != 1 and not variables[name].direction]
    factors = [name for name in names if variables[name].levels]
    exposures = exposures_by_level(factors, variables, refitter.workspace.dataset.policy_totals)
    pairs = [pair for pair in combinations(names, 2) if not any(term >= set(pair) for term in present)]
    return {pair: penalised_interaction([variables[name] for name in pair], exposures, present) for pair in pairs}


def _screen_pairs(
    refitter: TermRefitter, model: FittedModel, pairs: Sequence[TermKey], effects: Mapping[TermKey, Effect]
) -> dict[TermKey, ScreenedTerm]:
    progress("%s: screening %s", model.name, counted(len(pairs), "pair"))
    results = ScoreScreen(model, refitter.workspace, "mean").screen([effects[pair] for pair in pairs])
    return dict(zip(pairs, results, strict=True))


def _fit_with_pair(
    refitter: TermRefitter, terms: TermsByParameter, model: FittedModel, pair: TermKey, screened: ScreenedTerm
) -> FittedModel | None:
    """Return the fit of terms that add a pair to a model, or None if it is past the limit on coefficients."""
    name = term_name(pair)
    warm_start = WarmStart(model, variance_components={("mean", name, 0): screened.estimate})
    try:
        return refitter.fit(terms, warm_start, f"adding {name}?", accuracy=Accuracy.CRITERIA)
    except RatefitError:
        return None


def _is_improvement(larger: FittedModel, smaller: FittedModel, criterion: str) -> bool:
    """Return whether the added pair lowers the criterion, and leaves no further cell without a rate.

    A pair of plain factors has no penalty, so a cell that has no records or no claims is not estimable.
    """
    if not larger.can_price or not larger.statistics.criterion(criterion) < smaller.statistics.criterion(criterion):
        return False
    pair_effect = larger.layouts["mean"].effects[-1]
    return _count_not_estimable(larger) <= _count_not_estimable(smaller) and not pair_effect.empty_cell_count


def _count_not_estimable(model: FittedModel) -> int:
    return int((model.states[model.is_mean] == CoefficientState.UNDETERMINED).sum())
