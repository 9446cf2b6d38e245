"""Jobs that choose a model's terms from a config: the analysis of deviance, and stepwise selection."""

import os
import posixpath
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

from ratefit.analysis.anova import anova_table
from ratefit.analysis.refitting import Refitter
from ratefit.analysis.selection import Selection
from ratefit.api.reading import Data, Job, job_for
from ratefit.config.load import ConfigSource, read_config
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError, nearest, quoted
from ratefit.messages import log, warn
from ratefit.pricing.choice import model_warnings
from ratefit.store.run_folder import relative
from ratefit.store.tables import csv_bytes
from ratefit.terms.effect import term_name


class Selected(NamedTuple):
    steps: pd.DataFrame
    trials: pd.DataFrame
    config: dict[str, Any]  # ready to fit


def anova(
    config: ConfigSource, data: Data | None = None, *, model: str | None = None, interactions: bool = False
) -> pd.DataFrame:
    """Add a config's terms one by one, with likelihood-ratio tests; then, if asked, try each pair of factors."""
    with job_for(read_config(config), data) as job:
        return anova_of(job, [model] if model else [], interactions)


def select(config: ConfigSource, data: Data | None = None, *, model: str | None = None, by: str = "aic") -> Selected:
    """Backward elimination for the mean, then forward selection for the dispersion, by `aic` or `sbc`."""
    with job_for(read_config(config), data) as job:
        selected = select_from(job, [model] if model else [], by)
        families = {spec.name: spec.family for spec in job.config.models}
    for name, keys in selected.config["models"].items():
        keys["family"] = families[name]
    if job.extract.paths:
        selected.config["data"]["path"] = str((job.config.data.folder / (job.config.data.path or "")).absolute())
    return selected


def anova_of(job: Job, names: Sequence[str], interactions: bool) -> pd.DataFrame:
    return pd.concat([anova_table(refitter, interactions) for refitter in _refitters(job, names)], ignore_index=True)


def select_from(job: Job, names: Sequence[str], by: str) -> Selected:
    if by not in ("aic", "sbc"):
        raise RatefitError(f"Terms are chosen by aic or sbc, not {by!r}.")
    selections = {refitter.spec.name: (refitter.spec, Selection(refitter, by)) for refitter in _refitters(job, names)}
    warn(model_warnings(selection.model for _, selection in selections.values()))
    models, used = {}, set()
    for name, (spec, selection) in selections.items():
        terms = {parameter: [term_name(term) for term in own] for parameter, own in selection.terms.items()}
        models[name] = {key: value for key, value in spec.settings.items() if value} | terms
        used |= set(selection.model.variables)
    settings = {key: value for key, value in job.config.settings.items() if key != "output" and value != {}}
    settings["data"] = {key: value for key, value in settings["data"].items() if value != []}
    settings["variables"] = {name: keys for name, keys in settings.get("variables", {}).items() if name in used}
    return Selected(
        pd.concat([selection.steps for _, selection in selections.values()], ignore_index=True),
        pd.concat([selection.trials for _, selection in selections.values()], ignore_index=True),
        settings | {"models": models},
    )


def selected_files(selected: Selected, job: Job, folder: Path, by: str) -> dict[str, bytes]:
    data = job.config.data
    path = os.path.expanduser(data.path or "")
    path = path if os.path.isabs(path) else posixpath.normpath(f"{relative(data.folder, folder)}/{path}")
    keys = selected.config | {"data": selected.config["data"] | {"path": path}}
    text = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
    return {
        "selection.csv": csv_bytes(selected.steps),
        "selection_trials.csv": csv_bytes(selected.trials),
        "selected.yaml": f"# The terms that `ratefit select` chose by {by.upper()}.\n{text}".encode(),
    }


def _refitters(job: Job, names: Sequence[str]) -> list[Refitter]:
    specs, workspace = {spec.name: spec for spec in job.config.models}, Workspace(job.dataset)
    for name in names:
        if name not in specs:
            raise RatefitError(f"The config has no model {quoted(name)}. {nearest(name, specs)}")
    chosen = [specs[name] for name in dict.fromkeys(names or specs)]
    for spec in chosen:
        Model.of(spec, job.variables, job.dataset)
    warn(job.warnings)
    for spec in chosen:
        if spec.method == "moment":
            log.warning("%s: terms are judged by likelihood, so it is fitted by `mle` here, not `moment`.", spec.name)
    return [Refitter(spec, job.variables, workspace) for spec in chosen]
