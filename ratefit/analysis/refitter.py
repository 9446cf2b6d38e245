"""One model, fitted again and again with other terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ratefit.config.spec import ModelSpec
from ratefit.engine.estimate import fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.messages import log, progress, warn
from ratefit.pricing.choice import known
from ratefit.terms.base import Term
from ratefit.terms.effect import INTERCEPT, TermKey, term_name
from ratefit.terms.fixed import Terms
from ratefit.training import Training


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


def refitters(training: Training, names: Sequence[str]) -> list[Refitter]:
    """For the models named, or else for all."""
    specs, workspace = {spec.name: spec for spec in training.config.models}, Workspace(training.dataset)
    chosen = [specs[known(name, specs, "config")] for name in dict.fromkeys(names or specs)]
    training.models(chosen)
    warn(training.warnings)
    for spec in chosen:
        if spec.method == "moment":
            log.warning("%s: terms are judged by likelihood, so it is fitted by `mle` here, not `moment`.", spec.name)
    return [Refitter(spec, training.variables, workspace) for spec in chosen]


def changed(terms: Terms, parameter: str, own: Sequence[TermKey]) -> Terms:
    return {**terms, parameter: tuple(own)}
