"""One model, fitted again and again with other terms."""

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
    spec: ModelSpec
    variables: Mapping[str, Term]
    workspace: Workspace
    panels: bool = True  # if not, a policy's rows are independent whatever the family
    strict: bool = True  # if not, a level of a severity may lack claims, as it may in a fold

    def with_terms(self, terms: TermsByParameter) -> ModelSpec:
        names = {parameter: {INTERCEPT, *map(term_name, own)} for parameter, own in terms.items()}
        return replace(
            self.spec,
            terms=terms,
            fixed_coefficients=tuple(h for h in self.spec.fixed_coefficients if h.term in names[h.parameter]),
        )

    def fit(
        self,
        terms: TermsByParameter,
        warm_start: WarmStart | None,
        doing: str,
        own_method: bool = False,
        accuracy: Accuracy = Accuracy.EXACT,
        covariance: bool = False,
    ) -> FittedModel:
        """Return the fit by Newton's method, which reaches EM's maximum sooner. `own_method` keeps a moment fit."""
        spec, model = self._set_up(terms, doing, own_method)
        return fit_model(spec, model, self.workspace, warm_start, accuracy, covariance)

    def fit_or_prune(
        self, terms: TermsByParameter, warm_start: WarmStart, doing: str, cutoff: Cutoff
    ) -> FittedModel | PrunedFit:
        """Return a fit that is accurate enough to rank, unless it is given up for missing the cutoff."""
        return fit_or_prune(*self._set_up(terms, doing), self.workspace, warm_start, cutoff)

    def _set_up(self, terms: TermsByParameter, doing: str, own_method: bool = False) -> tuple[ModelSpec, Model]:
        progress("%s: %s", self.spec.name, doing)
        method = "moment" if own_method and self.spec.method == "moment" else "mle"
        spec = replace(self.with_terms(terms), method=method, rebalance=False)
        model = Model.from_spec(spec, self.variables, self.workspace.dataset)
        if spec.component is Component.SEVERITY and self.strict:
            check_claim_volume(spec, model, self.workspace.dataset)
        return spec, replace(model, is_panel=model.is_panel and self.panels)

    def reviewed(self, model: FittedModel) -> FittedModel:
        """With its balance and its warnings, which a brief fit lacks."""
        brief = model.is_approximate and model.can_price and np.isnan(model.balance)
        return goodness_of_fit(model, self.workspace) if brief else model


def changed(terms: TermsByParameter, parameter: str, own: Sequence[TermKey]) -> TermsByParameter:
    return {**terms, parameter: tuple(own)}
