"""One model, fitted again and again with other terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ratefit.config.spec import ModelSpec
from ratefit.engine.estimate import fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.messages import progress
from ratefit.terms.base import Term
from ratefit.terms.effect import INTERCEPT, TermKey, term_name
from ratefit.terms.model_layout import Terms


@dataclass(frozen=True)
class Refitter:
    spec: ModelSpec
    variables: Mapping[str, Term]
    workspace: Workspace

    def with_terms(self, terms: Terms) -> ModelSpec:
        names = {parameter: {INTERCEPT, *map(term_name, own)} for parameter, own in terms.items()}
        return replace(self.spec, terms=terms, held=tuple(h for h in self.spec.held if h.term in names[h.parameter]))

    def fit(self, terms: Terms, near: FittedModel | None, doing: str) -> FittedModel:
        """By Newton's method whatever the model's own: terms are judged by the maximum of the likelihood."""
        progress("%s: %s", self.spec.name, doing)
        spec = replace(self.with_terms(terms), method="mle")
        model = Model.of(spec, self.variables, self.workspace.dataset)
        return fit_model(spec, model, self.workspace, near, errors=False)


def changed(terms: Terms, parameter: str, own: Sequence[TermKey]) -> Terms:
    return {**terms, parameter: tuple(own)}
