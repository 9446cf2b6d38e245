"""The public functions that start from a config or a file. What starts from a fitted run is on `Run`.

With `save`, a function also writes what its command does: into the folder given, or for True into the config's own.
"""

import json
import os
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ratefit.analysis.components import stack_by_component, stack_by_peril
from ratefit.analysis.selection.refit import TermRefitter
from ratefit.analysis.selection.stepwise import SelectionResult, combine_peril_selections, select_terms
from ratefit.analysis.tests.anova import anova_table
from ratefit.config.load import ConfigSource, read_config, reading_spec
from ratefit.config.spec import Config
from ratefit.datasets.sources import DataInput, DataOverrides, data_path
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.io.spec import DataSpec
from ratefit.messages import log
from ratefit.notices import warn
from ratefit.parallel.context import job_executor
from ratefit.run.pipeline import fit_config, run_with_refitters
from ratefit.run.run import ModelNames, PathArgument, ReadingArgument, Run, as_name_list
from ratefit.store.atomic import atomic_write
from ratefit.store.locations import config_output_folder, remember_last_run
from ratefit.store.run_folder import add_from_config, relative_path
from ratefit.store.tables import add_byte_order_marks, csv_bytes
from ratefit.terms.base import AUTO
from ratefit.wording import argument

SaveArgument = bool | PathArgument
_CONFIG = Path("config.yaml")


def init(
    data: PathArgument | None = None,
    *,
    example: bool = False,
    reading: ReadingArgument = None,
    claims: str | None = None,
    exposure: str | None = None,
    amount: str | None = None,
    claims_file: PathArgument | None = None,
    claims_sheet: str | None = None,
) -> list[Path]:
    """Write `config.yaml` here: a draft for a file, or an example with its simulated data. It never overwrites.

    `claims`, `exposure` and `amount` name those columns, where the file leaves a doubt. `claims_file` has a row for
    each claim, to be joined to the policies.
    """
    from ratefit.config.json_schema import FILE_NAME
    from ratefit.drafting.draft import Draft, NamedColumns
    from ratefit.drafting.example import example_files

    if isinstance(data, pd.DataFrame) or isinstance(claims_file, pd.DataFrame):
        raise RatefitError("A config names a data file, so `init` takes a path. Save the DataFrame first.")
    if example == (data is not None):
        raise RatefitError(f"Give a data file or {argument('example')}, but not both.")
    flags = NamedColumns(*(None if each is None else str(each) for each in (claims, exposure, amount)))
    if example and (flags != NamedColumns() or claims_file is not None):
        raise RatefitError(
            f"{argument('claims')}, {argument('exposure')}, {argument('amount')} and {argument('claims_file')} go "
            f"with a data file, and not {argument('example')}."
        )
    if (claims_file is not None and claims is not None) or (claims_file is None and claims_sheet is not None):
        raise RatefitError(
            f"The claims are a column, {argument('claims')}, or else a file, {argument('claims_file')}, with any "
            f"{argument('claims_sheet')}."
        )
    files = {Path(name): content for name, content in example_files().items()} if example else {_CONFIG: b""}
    if path := next(filter(os.path.lexists, [_CONFIG, *files]), None):
        raise RatefitError(f"{path} already exists, and `init` never overwrites.\nRename it, or use another directory.")
    if data is not None:
        spec, claims_spec = replace(reading_spec(reading), path=data_path(data)), None
        if claims_file is not None:
            claims_spec = DataSpec(
                data_path(claims_file), claims_sheet, decimal=spec.decimal, date_order=spec.date_order
            )
        draft = Draft(spec, flags, claims_spec)
        files[_CONFIG] = draft.to_yaml().encode()
        log.info("%s", "\n".join(draft.summary))
        warn(each for each in draft.notices if each.code != "rows-set-aside")
    schemas = {} if os.path.lexists(FILE_NAME) else {Path(FILE_NAME): json.dumps(schema(), indent=1).encode() + b"\n"}
    for path, content in (schemas | files).items():
        with atomic_write(path) as temporary:
            temporary.write_bytes(
                f"# yaml-language-server: $schema={FILE_NAME}\n".encode() * (path.suffix == ".yaml") + content
            )
    return list(files)


def schema() -> dict[str, Any]:
    """The JSON Schema of a config."""
    from ratefit.config.json_schema import config_schema

    return config_schema()


def fit(
    config: ConfigSource,
    data: DataInput | None = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    save: SaveArgument = False,
    claims_file: DataInput | None = None,
) -> Run:
    """Fit the models of a config, given as a path or a mapping.

    `data` and `claims_file`, each a DataFrame or a path, replace its own.
    """
    folder = _folder(parsed := read_config(config), save)
    with job_executor(threads, scheduler):
        results = fit_config(parsed, DataOverrides(data, claims_file))
    run = Run(results, parsed)
    warn(results.notices)
    if folder:
        remember_last_run(run.save(folder))
    return run


def anova(
    config: ConfigSource,
    data: DataInput | None = None,
    *,
    model: ModelNames = None,
    interactions: bool = False,
    save: SaveArgument = False,
    claims_file: DataInput | None = None,
    drop: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Add a config's terms one by one, with a test of each; then, if asked, try each pair of factors.

    With `drop`, each term is tested given all the others instead.
    """

    def job(config: Config, refitters: Sequence[TermRefitter]) -> pd.DataFrame | None:
        tables = defaultdict(list)
        for each in refitters:
            tables[each.spec.component.value].append(anova_table(each, interactions, drop))
        halves = {part: pd.concat(own, ignore_index=True) for part, own in tables.items()}
        return stack_by_component(halves, bool(config.severity_models)) if halves else None

    folder = _folder(parsed := read_config(config), save)
    with job_executor(threads, scheduler):
        book, found = run_with_refitters(parsed, DataOverrides(data, claims_file), as_name_list(model), job)
    tables = found.with_members({peril: each for peril, each in found.items() if each is not None})
    table = tables.combine(stack_by_peril)
    if folder:
        _keep(folder, {"anova.csv": csv_bytes(table)}, book)
        table.attrs["folder"] = str(folder)
    return table


def select(
    config: ConfigSource,
    data: DataInput | None = None,
    *,
    model: ModelNames = None,
    by: str = "aic",
    interactions: bool = False,
    save: SaveArgument = False,
    claims_file: DataInput | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> SelectionResult:
    """Backward elimination for the mean, then forward selection for the dispersion, by `aic` or `sbc`.

    With `interactions`, it keeps every term instead, and adds to the mean the pairs that earn their place.
    """

    def job(config: Config, refitters: Sequence[TermRefitter]) -> SelectionResult:
        return select_terms(refitters, by, config, interactions)

    folder = _folder(parsed := read_config(config), save)
    with job_executor(threads, scheduler):
        book, found = run_with_refitters(parsed, DataOverrides(data, claims_file), as_name_list(model), job)
    selected = found.combine(lambda perils: combine_peril_selections(book.config, perils))
    selected = selected._replace(config=json.loads(json.dumps(selected.config)))  # no two keys share a mapping
    keys = selected.config
    named = [
        (section, key, start, os.path.expanduser(section[key])) for section, key, start in _files(keys, parsed, book)
    ]
    if folder:
        for section, key, start, path in named:
            section[key] = path if os.path.isabs(path) else posixpath.normpath(f"{relative_path(start, folder)}/{path}")
        text = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
        files = {"selection.csv": csv_bytes(selected.steps), "selection_trials.csv": csv_bytes(selected.trials)}
        command = "ratefit select --interactions" if interactions else "ratefit select"
        files["selected.yaml"] = f"# The terms that `{command}` chose by {by.upper()}.\n{text}".encode()
        _keep(folder, files, book)
        selected.steps.attrs["folder"] = str(folder)
    for spec in parsed.models:
        keys["models"].get(spec.name, {})["family"] = spec.family
    for section, key, start, path in named:
        section[key] = str((start / path).absolute())
    return selected


def _files(keys: dict[str, Any], parsed: Config, book: TrainingData) -> Iterator[tuple[dict[str, Any], str, Path]]:
    """Each key that names a file, with its section and what it is relative to."""
    if book.extract.paths:
        yield keys["data"], "path", book.config.data.folder
    if book.config.claims_data and book.claims and book.claims.extract.paths:
        yield keys["claims"], "path", book.config.claims_data.folder
    for section in (keys, *keys.get("perils", {}).get("models", {}).values()):
        for variable in section.get("variables", {}).values():
            if isinstance(variable.get("groups"), str) and variable["groups"] != AUTO:
                yield variable, "groups", parsed.data.folder


def _folder(config: Config, save: SaveArgument) -> Path | None:
    """Settled before the work, so that a folder which cannot be used costs nothing."""
    return (
        None
        if not save
        else Path(save).expanduser()
        if isinstance(save, str | os.PathLike)
        else config_output_folder(config)
    )


def _keep(folder: Path, files: dict[str, bytes], training: TrainingData) -> None:
    config = training.config
    add_from_config(
        folder, add_byte_order_marks(files, config.settings.get("csv_bom")), config.origin.path, training.basis
    )
