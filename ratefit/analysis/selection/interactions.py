"""Search for two-way interactions among the variables of the mean, by forward selection.

Each pair is screened without a refit: the score and the information of the current model predict its gain in log
marginal likelihood. The best pair over a threshold is fitted, and is kept if it also lowers the information criterion.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.analysis.selection.refit import TermRefitter, replace_terms
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import TermKey, term_name
from ratefit.design.layout import exposures_by_level
from ratefit.design.penalised import penalised_interaction
from ratefit.errors import RatefitError, counted, listed
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.glm.smoothing.score_test import ScoreScreen, ScreenedTerm
from ratefit.messages import progress

_FAMILYWISE_ERROR_RATE = 0.05  # about the chance of adding any pair to a book that has no interaction
# More pairs than this are first ranked by a rough screen. Those that gain half of the threshold there get the full
# screen, but no fewer and no more of them than these sizes.
_MAX_PAIRS_UNRANKED = 80
_SHORTLIST_SIZES = (8, 30)


class PairTrial(NamedTuple):
    """What became of one pair of variables in one round of the search."""

    pair: TermKey
    predicted_gain: float  # in log marginal likelihood, according to the screen
    model: FittedModel | None = None  # the fit with the pair added, if there was one
    is_accepted: bool = False


def search_pairs(
    refitter: TermRefitter, terms: TermsByParameter, model: FittedModel, criterion: str
) -> Iterator[list[PairTrial]]:
    """Yield the trials of each round, with the highest predicted gain first.

    A round accepts at most one pair, unless there are very many to choose from. A pair that is rejected is not tried
    again. The search ends when a round has looked at all the remaining pairs and accepted none.
    """
    candidates = _Candidates(refitter, terms, model)
    threshold = candidates.threshold
    promising: list[TermKey] = []
    while candidates.remaining:
        screened = candidates.screen(model, promising)
        trials = [PairTrial(pair, result.log_marginal_likelihood) for pair, result in screened.items()]
        trials.sort(key=lambda trial: -round(trial.predicted_gain, 3))
        has_screened_all = len(promising) in (0, len(candidates.remaining))
        strong = {trial.pair: screened[trial.pair] for trial in trials if trial.predicted_gain >= threshold}
        fitted = _try_together(refitter, terms, model, strong, criterion, threshold) if candidates.are_many else {}
        fitted = fitted or _try_in_turn(refitter, terms, model, strong, criterion)
        trials = [trial._replace(**fitted[trial.pair]._asdict()) if trial.pair in fitted else trial for trial in trials]
        candidates.remaining = [pair for pair in candidates.remaining if pair not in fitted]
        accepted = [trial for trial in trials if trial.is_accepted]
        if accepted:
            terms = replace_terms(terms, "mean", [*terms["mean"], *(trial.pair for trial in accepted)])
            model = accepted[0].model or model
        yield trials
        if has_screened_all and not accepted:
            return
        # Gains mostly fall as pairs are added, so the weak pairs wait for a last round that screens them all.
        promising = [pair for pair in strong if pair not in fitted]


class _Outcome(NamedTuple):
    """The last two fields of a `PairTrial`."""

    model: FittedModel | None
    is_accepted: bool


def _try_in_turn(
    refitter: TermRefitter,
    terms: TermsByParameter,
    model: FittedModel,
    pairs: Mapping[TermKey, ScreenedTerm],
    criterion: str,
) -> dict[TermKey, _Outcome]:
    """Return the outcome of adding each pair alone, up to the first that is accepted."""
    outcomes = {}
    for pair, screened in pairs.items():
        larger = _fit_with_pairs(refitter, terms, model, {pair: screened})
        outcomes[pair] = _Outcome(larger, larger is not None and _is_improvement(larger, model, criterion))
        if outcomes[pair].is_accepted:
            break
    return outcomes


def _try_together(
    refitter: TermRefitter,
    terms: TermsByParameter,
    model: FittedModel,
    pairs: Mapping[TermKey, ScreenedTerm],
    criterion: str,
    threshold: float,
) -> dict[TermKey, _Outcome]:
    """Return the outcomes of adding at once the best penalised pairs that share no variable, or none if that fails.

    It fails unless each of them still gains the threshold beside the others, since two may stand for the same thing.
    """
    batch: dict[TermKey, ScreenedTerm] = {}
    for pair, screened in pairs.items():
        is_penalised = any(model.variables[name].is_penalised for name in pair)
        if is_penalised and all(set(pair).isdisjoint(other) for other in batch):
            batch[pair] = screened
    if len(batch) < 2 or next(iter(batch)) != next(iter(pairs)):
        return {}
    larger = _fit_with_pairs(refitter, terms, model, batch)
    if larger is None or not _is_improvement(larger, model, criterion):
        return {}
    gains = ScoreScreen(larger, refitter.workspace, "mean").fitted_gains(list(map(term_name, batch)))
    return dict.fromkeys(batch, _Outcome(larger, is_accepted=True)) if min(gains) >= threshold else {}


class ChosenPairs(NamedTuple):
    """The pairs that a search accepted, in its order, and its fit of the model with them."""

    pairs: tuple[TermKey, ...]
    model: FittedModel


def choose_pairs(refitter: TermRefitter, terms: TermsByParameter, model: FittedModel) -> ChosenPairs:
    """Return the result of `search_pairs` by AIC, from a fit of these terms. A fit that is not ranked gets no pairs."""
    pairs = []
    for trials in search_pairs(refitter, terms, model, "aic") if model.statistics.ranked else ():
        for trial in trials:
            if trial.is_accepted and trial.model:
                pairs.append(trial.pair)
                model = trial.model
    return ChosenPairs(tuple(pairs), model)


def _gain_threshold(pair_count: int) -> float:
    """Return the gain in log marginal likelihood that a pair needs, with a Bonferroni correction for their number.

    With no interaction, a variance lies on its boundary. Twice the gain is then about chi-bar-squared: an even mixture
    of 0 and a chi-squared with one degree of freedom.
    """
    tail_probability = min(2 * _FAMILYWISE_ERROR_RATE / max(pair_count, 1), 0.5)
    return float(special.chdtri(1, tail_probability) / 2)


class _Candidates:
    """The pairs of main effects that no term of the mean contains yet, and their screen.

    A variable that is monotone or has fixed values gets no pair, since an interaction would undo that.
    """

    def __init__(self, refitter: TermRefitter, terms: TermsByParameter, model: FittedModel) -> None:
        self._workspace = refitter.workspace
        self._present = {frozenset(term) for term in [(), *terms["mean"]]}
        fixed_terms = {fixed.term for fixed in refitter.spec.fixed_coefficients if fixed.parameter == "mean"}
        main_effects = [model.variables[term[0]] for term in terms["mean"] if len(term) == 1]
        self._variables = {
            term.name: term
            for term in main_effects
            if len(term.levels) != 1 and not term.direction and term.name not in fixed_terms
        }
        factors = [name for name, term in self._variables.items() if term.levels]
        self._exposures = exposures_by_level(factors, self._variables, self._workspace.dataset.policy_totals)
        crossed = {frozenset(pair) for term in terms["mean"] for pair in combinations(term, 2)}
        self.remaining: list[TermKey] = [
            pair for pair in combinations(self._variables, 2) if frozenset(pair) not in crossed
        ]
        self.threshold = _gain_threshold(len(self.remaining))

    @property
    def are_many(self) -> bool:
        return len(self.remaining) > _MAX_PAIRS_UNRANKED

    def screen(self, model: FittedModel, pairs: Sequence[TermKey]) -> dict[TermKey, ScreenedTerm]:
        """Return the screen of some pairs; or if none are given, of all that remain, or the best of very many."""
        pairs = pairs or self.remaining
        progress("%s: screening %s", model.name, counted(len(pairs), "pair"))
        screen = ScoreScreen(model, self._workspace, "mean")
        if len(pairs) > _MAX_PAIRS_UNRANKED:
            gains = screen.rough_pair_gains(list(self._variables.values()), self._exposures, pairs)
            count = np.clip(np.count_nonzero(np.array(gains) > self.threshold / 2), *_SHORTLIST_SIZES)
            best = np.argsort(-np.round(gains, 3), kind="stable")[:count]
            pairs = [pairs[index] for index in np.sort(best)]
        effects = [
            penalised_interaction([self._variables[name] for name in pair], self._exposures, self._present)
            for pair in pairs
        ]
        return dict(zip(pairs, screen.screen(effects), strict=True))


def _fit_with_pairs(
    refitter: TermRefitter, terms: TermsByParameter, model: FittedModel, pairs: Mapping[TermKey, ScreenedTerm]
) -> FittedModel | None:
    """Return the fit of a model's terms and some further pairs, or None if it is past the limit on coefficients."""
    larger_terms = replace_terms(terms, "mean", [*terms["mean"], *pairs])
    variances = {("mean", term_name(pair), 0): screened.estimate for pair, screened in pairs.items()}
    activity = f"adding {listed(list(map(term_name, pairs)), 3)}?"
    try:
        return refitter.fit(larger_terms, WarmStart(model, variances), activity, accuracy=Accuracy.CRITERIA)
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
