"""Fit one model repeatedly with different terms, for term selection and the analysis of deviance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ratefit.component import Component
from ratefit.config.spec import ModelSpec
from ratefit.design.constraints import TermsByParameter
from ratefit.design.effect import INTERCEPT, TermKey, term_name
from ratefit.glm.fit import Cutoff, PrunedFit, fit_model, fit_or_prune
from ratefit.glm.goodness_of_fit import goodness_of_fit
from ratefit.glm.model import Model
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.severity_volume import check_claim_volume
from ratefit.messages import progress
from ratefit.terms.base import Term


@dataclass(frozen=True)
class TermRefitter:
    """A model's spec and records, ready to be fitted with any terms. `activity` is a fit's progress message."""

    spec: ModelSpec
    variables: Mapping[str, Term]
    workspace: Workspace
    allows_panel: bool = True  # if False, a policy's rows are independent whatever the family
    checks_claim_volume: bool = True  # if False, a level of a severity may lack claims, as it may in a fold

    def fit(
        self,
        terms: TermsByParameter,
        warm_start: WarmStart | None,
        activity: str,
        keep_moment_method: bool = False,
        accuracy: Accuracy = Accuracy.EXACT,
        covariance: bool = False,
    ) -> FittedModel:
        """Return the maximum-likelihood fit by Newton's method, which reaches the same maximum as EM but sooner.

        With `keep_moment_method`, a model whose `method` is `moment` is fitted by that method instead.
        """
        spec, model = self._build_model(terms, activity, keep_moment_method)
        return fit_model(spec, model, self.workspace, warm_start, accuracy, covariance)

    def fit_or_prune(
        self, terms: TermsByParameter, warm_start: WarmStart, activity: str, cutoff: Cutoff
    ) -> FittedModel | PrunedFit:
        """Return a fit that is accurate enough to rank, unless it is pruned because it cannot meet the cutoff."""
        spec, model = self._build_model(terms, activity)
        return fit_or_prune(spec, model, self.workspace, warm_start, cutoff)

    def with_goodness_of_fit(self, model: FittedModel) -> FittedModel:
        """Return the model with its balance and its notices, which an approximate fit may lack."""
        lacks_statistics = model.is_approximate and model.can_price and np.isnan(model.balance)
        return goodness_of_fit(model, self.workspace) if lacks_statistics else model

    def _build_model(
        self, terms: TermsByParameter, activity: str, keep_moment_method: bool = False
    ) -> tuple[ModelSpec, Model]:
        """Return the spec and the unfitted model for some terms. A term that is left out loses its fixed values."""
        progress("%s: %s", self.spec.name, activity)
        names = {parameter: {INTERCEPT, *map(term_name, terms[parameter])} for parameter in terms}
        fixed_coefficients = [fixed for fixed in self.spec.fixed_coefficients if fixed.term in names[fixed.parameter]]
        spec = replace(
            self.spec,
            terms=terms,
            fixed_coefficients=tuple(fixed_coefficients),
            method="moment" if keep_moment_method and self.spec.method == "moment" else "mle",
            rebalance=False,
        )
        model = Model.from_spec(spec, self.variables, self.workspace.dataset)
        if spec.component is Component.SEVERITY and self.checks_claim_volume:
            check_claim_volume(spec, model, self.workspace.dataset)
        return spec, replace(model, is_panel=model.is_panel and self.allows_panel)


def replace_terms(terms: TermsByParameter, parameter: str, new_terms: Sequence[TermKey]) -> TermsByParameter:
    """Return a copy of `terms` in which one parameter has other terms."""
    return {**terms, parameter: tuple(new_terms)}


def is_marginal(term: TermKey, terms: Sequence[TermKey]) -> bool:
    """Return whether an interaction among `terms` contains the term, which therefore cannot be dropped alone."""
    return any(set(term) < set(other) for other in terms)
