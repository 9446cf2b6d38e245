"""The public functions that start from a config or a file. What starts from a fitted run is on `Run`.

With `save`, a function also writes what its command does: into the folder given, or for True into the config's own.
"""

import json
import os
import posixpath
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ratefit.analysis.anova import anova_table
from ratefit.analysis.checks import failed_checks
from ratefit.analysis.fit import fit_models, review_tariffs, timed
from ratefit.analysis.refitter import Refitter
from ratefit.analysis.select import Selected, select_terms
from ratefit.analysis.shapes import settled
from ratefit.analysis.significance import overconfidence
from ratefit.config.load import ConfigSource, read_config, reading_spec
from ratefit.config.spec import Config
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError
from ratefit.messages import log, warn
from ratefit.pricing.choice import choose, known, model_warnings
from ratefit.pricing.tariff import Tariff
from ratefit.run import Folder, Models, Reading, Run, names_of
from ratefit.store.atomic import replacing
from ratefit.store.locations import folder_for, remember
from ratefit.store.results import Results, record_of
from ratefit.store.run_folder import add_from_config, relative
from ratefit.store.tables import csv_bytes, marked
from ratefit.training import Data, Training, data_path, read_training

Save = bool | Folder


def init(
    data: Folder | None = None,
    *,
    example: bool = False,
    reading: Reading = None,
    claims: str | None = None,
    exposure: str | None = None,
    amount: str | None = None,
) -> list[Path]:
    """Write `config.yaml` here: a draft for a file, or an example with its simulated data. It never overwrites.

    `claims`, `exposure` and `amount` name those columns, where the file leaves a doubt.
    """
    from ratefit.config.json_schema import FILE_NAME
    from ratefit.drafting.draft import Draft, Flags
    from ratefit.drafting.example import CONFIG, DATA_NAME, simulate_motor

    if example == (data is not None) or isinstance(data, pd.DataFrame):
        raise RatefitError("Give a data file or --example, but not both: `ratefit init policies.csv`.")
    flags = Flags(*(None if each is None else str(each) for each in (claims, exposure, amount)))
    if example and flags != Flags():
        raise RatefitError("--claims, --exposure and --amount name columns of a data file, and not of --example.")
    paths = [Path(name) for name in [DATA_NAME] * example + ["config.yaml"]]
    if path := next(filter(os.path.lexists, reversed(paths)), None):
        raise RatefitError(f"{path} already exists, and `init` never overwrites.\nRename it, or use another directory.")
    if data is None:
        files, text = {paths[0]: csv_bytes(simulate_motor())}, CONFIG.format(data=DATA_NAME)
    else:
        draft = Draft(replace(reading_spec(reading), path=data_path(data)), flags)
        files, text = {}, draft.text()
        log.info("%s", "\n".join(draft.summary))
        warn(each for each in draft.warnings if not each.startswith("Set aside"))
    if not os.path.lexists(FILE_NAME):
        files[Path(FILE_NAME)] = json.dumps(schema(), indent=1).encode() + b"\n"
    files[paths[-1]] = f"# yaml-language-server: $schema={FILE_NAME}\n{text}".encode()
    for path, content in files.items():
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    return paths


def schema() -> dict[str, Any]:
    """The JSON Schema of a config."""
    from ratefit.config.json_schema import config_schema

    return config_schema()


def fit(
    config: ConfigSource,
    data: Data | None = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    save: Save = False,
) -> Run:
    """Fit the models of a config, given as a path or a mapping. `data`, a DataFrame or a path, replaces its own."""
    parsed, started = read_config(config), time.perf_counter()
    folder = _folder(parsed, save)
    with read_training(parsed, data, threads, scheduler) as read:
        seconds = {"reading": time.perf_counter() - started}
        training = settled(read)
        models = fit_models(training.config.models, training.variables, training.dataset, seconds)
        unreviewed = [Tariff.of(model, parsed.average_cost, parsed.rebalance) for model in models]
        with timed(seconds, "tables"):
            tariffs, levels, tables = review_tariffs(unreviewed, training.variables, training.dataset)
    failures = failed_checks(parsed.checks, levels, training.variables, training.dataset.classes)
    warnings = [*training.warnings, *parsed.notes, *model_warnings(tariff.model for tariff in tariffs.values())]
    with suppress(RatefitError):  # the models' own warnings say why none can price
        chosen, _, passed_over = choose(tariffs, parsed.settings.get("tariff"))
        warnings += passed_over
        doubt = overconfidence(chosen.model, "its standard errors")
        if doubt and chosen.model.statistics.excess_variance > 2:
            warnings.append(f"{chosen.name}: {doubt}")
        if chosen.model.panel and chosen.model.shrinkage and chosen.model.statistics.excess_variance > 2:
            warnings.append(
                f"{chosen.name}: the counts scatter too much within a policy, so a term that changes within policies "
                "may follow noise. Check it with `validate` against a slope or fewer levels."
            )
    warnings += failures
    warn(warnings)
    record = record_of(training) | {"warnings": warnings, "failed_checks": failures, "timings": seconds}
    frame = data if isinstance(data, pd.DataFrame) else None
    run = Run(Results(record, tariffs, tables, frame=frame), parsed)
    if folder:
        remember(run.save(folder))
    return run


def anova(
    config: ConfigSource,
    data: Data | None = None,
    *,
    model: Models = None,
    interactions: bool = False,
    save: Save = False,
) -> pd.DataFrame:
    """Add a config's terms one by one, with a test of each; then, if asked, try each pair of factors."""
    folder = _folder(parsed := read_config(config), save)
    with read_training(parsed, data) as training:
        tables = [anova_table(each, interactions) for each in _refitters(settled(training), model)]
    table = pd.concat(tables, ignore_index=True)
    if folder:
        _keep(folder, {"anova.csv": csv_bytes(table)}, training)
        table.attrs["folder"] = str(folder)
    return table


def select(
    config: ConfigSource,
    data: Data | None = None,
    *,
    model: Models = None,
    by: str = "aic",
    interactions: bool = False,
    save: Save = False,
) -> Selected:
    """Backward elimination for the mean, then forward selection for the dispersion, by `aic` or `sbc`.

    With `interactions`, it keeps every term instead, and adds to the mean the pairs that earn their place.
    """
    folder = _folder(parsed := read_config(config), save)
    with read_training(parsed, data) as training:
        selected = select_terms(_refitters(settled(training), model), by, training.config.settings, interactions)
    source, keys = training.config.data, selected.config
    files_named = [(keys["data"], "path", source.folder)] if training.extract.paths else []
    files_named += [
        (keys["variables"][name], "groups", parsed.data.folder)
        for name in parsed.group_files
        if name in keys["variables"]
    ]
    named = [(section, key, start, os.path.expanduser(section[key])) for section, key, start in files_named]
    if folder:
        for section, key, start, path in named:
            section[key] = path if os.path.isabs(path) else posixpath.normpath(f"{relative(start, folder)}/{path}")
        text = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
        files = {"selection.csv": csv_bytes(selected.steps), "selection_trials.csv": csv_bytes(selected.trials)}
        command = "ratefit select" + " --interactions" * interactions
        files["selected.yaml"] = f"# The terms that `{command}` chose by {by.upper()}.\n{text}".encode()
        _keep(folder, files, training)
        selected.steps.attrs["folder"] = str(folder)
    for spec in parsed.models:
        keys["models"].get(spec.name, {})["family"] = spec.family
    for section, key, start, path in named:
        section[key] = str((start / path).absolute())
    return selected


def _folder(config: Config, save: Save) -> Path | None:
    """Settled before the work, so that a folder which cannot be used costs nothing."""
    return None if not save else Path(save).expanduser() if isinstance(save, str | os.PathLike) else folder_for(config)


def _keep(folder: Path, files: dict[str, bytes], training: Training) -> None:
    config = training.config
    add_from_config(folder, marked(files, config.settings.get("csv_bom")), config.origin.path, training.basis)


def _refitters(training: Training, names: Models) -> Iterator[Refitter]:
    """For the models named, or else for all."""
    specs, workspace = {spec.name: spec for spec in training.config.models}, Workspace(training.dataset)
    chosen = [specs[known(name, specs, "config")] for name in dict.fromkeys(names_of(names or list(specs)))]
    for spec in chosen:
        Model.of(spec, training.variables, training.dataset)  # a fault stops the job before any fit
    warn(training.warnings)
    yield from (Refitter(spec, training.variables, workspace) for spec in chosen)
