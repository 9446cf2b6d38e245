"""One model, fitted again and again with other terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ratefit.config.spec import ModelSpec, Origin
from ratefit.engine.fitting import fit_model
from ratefit.engine.model import FittedModel
from ratefit.engine.problem import Workspace
from ratefit.engine.structure import structure_of
from ratefit.messages import progress
from ratefit.terms.base import Term
from ratefit.terms.effect import INTERCEPT, TermKey, term_name

Terms = Mapping[str, tuple[TermKey, ...]]


@dataclass(frozen=True)
class Refitter:
    spec: ModelSpec
    variables: Mapping[str, Term]
    workspace: Workspace
    origin: Origin

    def with_terms(self, terms: Terms) -> ModelSpec:
        names = {parameter: {INTERCEPT, *map(term_name, own)} for parameter, own in terms.items()}
        return replace(self.spec, terms=terms, held=tuple(h for h in self.spec.held if h.term in names[h.parameter]))

    def fit(self, terms: Terms, near: FittedModel | None, doing: str) -> FittedModel:
        """By Newton's method whatever the model's own: terms are judged by the maximum of the likelihood."""
        progress("%s: %s", self.spec.name, doing)
        spec = replace(self.with_terms(terms), method="mle")
        structure = structure_of(spec, self.variables, self.workspace.dataset.classes, self.origin)
        return fit_model(spec, structure, self.workspace, near, errors=False)


def changed(terms: Terms, parameter: str, own: Sequence[TermKey]) -> Terms:
    return {**terms, parameter: tuple(own)}
