"""One model, fitted again and again with other terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ratefit.analysis.thin_costs import vetted
from ratefit.config.spec import ModelSpec
from ratefit.data.compact import compacted
from ratefit.engine.estimate import Detail, fit_model
from ratefit.engine.fitted_model import FittedModel
from ratefit.engine.model import Model
from ratefit.engine.neighbour import Near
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
    panels: bool = True  # if not, a policy's rows are independent whatever the family
    strict: bool = True  # if not, a level of a severity may lack claims, as it may in a fold

    def with_terms(self, terms: Terms) -> ModelSpec:
        names = {parameter: {INTERCEPT, *map(term_name, own)} for parameter, own in terms.items()}
        return replace(self.spec, terms=terms, held=tuple(h for h in self.spec.held if h.term in names[h.parameter]))

    def fit(
        self, terms: Terms, near: Near | None, doing: str, own_method: bool = False, detail: Detail = Detail.ESTIMATES
    ) -> FittedModel:
        """By Newton's method, which reaches EM's maximum sooner. Only `own_method` keeps a moment fit as one."""
        progress("%s: %s", self.spec.name, doing)
        method = "moment" if own_method and self.spec.method == "moment" else "mle"
        spec = replace(self.with_terms(terms), method=method, rebalance=False)
        model = Model.of(spec, self.variables, self.workspace.dataset)
        if spec.family.of_costs and self.strict:
            vetted(spec, model, self.workspace.dataset)
        model = replace(model, panel=model.panel and self.panels)
        if detail is not Detail.CRITERIA or model.penalised.any():
            return fit_model(spec, model, self.workspace, near, detail)
        compact = self.workspace.once(("compact",), lambda: Workspace(compacted(self.workspace.dataset)))
        if compact.dataset is self.workspace.dataset:
            return fit_model(spec, model, self.workspace, near, detail)
        return replace(fit_model(spec, model, compact, near, detail), sketched=True)  # its warnings count other rows


def changed(terms: Terms, parameter: str, own: Sequence[TermKey]) -> Terms:
    return {**terms, parameter: tuple(own)}
