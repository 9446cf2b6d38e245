"""Build and fit the models of one component (frequency or severity)."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from ratefit.component import Component
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.errors import RatefitError, raise_together
from ratefit.glm.fit import fit_model
from ratefit.glm.model import Model
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.severity_volume import check_claim_volume
from ratefit.messages import progress, stage
from ratefit.terms.base import Term


def build_models(specs: Iterable[ModelSpec], variables: Mapping[str, Term], dataset: Dataset) -> list[Model]:
    """Return an unfitted model for each spec, or raise one error with the faults of all of them.

    Every model is thus checked against the data before any is fitted.
    """
    models, faults = [], []
    for spec in specs:
        try:
            model = Model.from_spec(spec, variables, dataset)
            if spec.component is Component.SEVERITY:
                model = check_claim_volume(spec, model, dataset)
            models.append(model)
        except RatefitError as error:
            faults.append(str(error))
    raise_together(faults)
    return models


def fit_models(
    specs: Sequence[ModelSpec],
    models: Sequence[Model],
    workspace: Workspace,
    starts: Mapping[tuple[Component, str], WarmStart],
    seconds: dict[str, float],
) -> list[FittedModel]:
    """Return the fit of each model, from any of `starts`, and record the time that it took in `seconds`."""
    fits = []
    for number, (spec, model) in enumerate(zip(specs, models, strict=True), 1):
        with stage((number - 1) / len(specs), number / len(specs)):
            progress("Fitting %s (%d of %d)", spec.name, number, len(specs))
            with timed(seconds, f"{spec.component.words.model} {spec.name}"):
                fits.append(fit_model(spec, model, workspace, starts.get((spec.component, spec.name))))
    return fits


@contextmanager
def timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    """Record the duration of the `with` block as `seconds[name]`."""
    started = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - started
