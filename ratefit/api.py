"""Define the public functions that start from a config or a data file. Those that start from a run are on `Run`.

With `save`, a function also writes what its command writes: into the folder given, or for True into the config's own.
"""

import json
import os
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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
from ratefit.run.selection import check_current_tariff_is_safe
from ratefit.store.atomic import atomic_write
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.locations import config_output_folder, remember_last_run
from ratefit.store.run_folder import add_from_config, relative_path
from ratefit.store.tables import add_byte_order_marks, csv_bytes, json_bytes, to_strict_json
from ratefit.terms.base import AUTO
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.drafting.arguments import NamedColumns
    from ratefit.rate_level.indication.indicate import Indication

SaveArgument = bool | PathArgument
_CONFIG_FILE = Path("config.yaml")


class _FileReference(NamedTuple):
    """A place where a config names a file."""

    section: dict[str, Any]  # the mapping that holds the key
    key: str
    base_folder: Path  # the folder from which a relative path starts
    path: str  # the key's original value, with any ~ expanded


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
    match: str | Sequence[str] | Mapping[str, str] | None = None,
) -> list[Path]:
    """Write `config.yaml` in the working directory: a draft for a data file, or an example with simulated data.

    `claims`, `exposure` and `amount` name those columns, where they cannot be inferred from the file. `claims_file` has
    a row for each claim, to be joined to the policies on the columns `match`. `reading` says how to read the data file,
    such as which sheet to take.

    The result lists the config's path and, for the example, its data files and further configs. A JSON Schema for
    editors is also written beside the config, but is not listed. No file is ever overwritten.
    """
    from ratefit.drafting.arguments import NamedColumns, parse_match
    from ratefit.drafting.example import example_files

    if isinstance(data, pd.DataFrame) or isinstance(claims_file, pd.DataFrame):
        raise RatefitError("A config names a data file, so `init` takes a path. Save the DataFrame first.")
    if data is None and not example:
        raise RatefitError(f"Give a data file to draft a config for, or {argument('example')} for an example.")
    if data is not None and example:
        raise RatefitError(f"Give a data file or {argument('example')}, but not both.")
    claims, exposure, amount = (None if name is None else str(name) for name in (claims, exposure, amount))
    columns = NamedColumns(claims, exposure, amount, parse_match(match))
    if example and (columns != NamedColumns() or claims_file is not None):
        raise RatefitError(
            f"{argument('claims')}, {argument('exposure')}, {argument('amount')} and {argument('claims_file')} go "
            f"with a data file, and not {argument('example')}."
        )
    if claims is not None and claims_file is not None:
        raise RatefitError(
            f"Give a column of claim counts with {argument('claims')}, or a file of claims with "
            f"{argument('claims_file')}, but not both."
        )
    if claims_file is None and (claims_sheet is not None or columns.match):
        name, meaning = ("match", "the key") if columns.match else ("claims_sheet", "a sheet")
        raise RatefitError(
            f"{argument(name)} names {meaning} of the claims file, so it needs {argument('claims_file')}."
        )
    if data is None:
        files = {Path(name): content for name, content in example_files().items()}
        _check_absent(_CONFIG_FILE, *files)
    else:
        _check_absent(_CONFIG_FILE)
        files = {_CONFIG_FILE: _draft_config(data, reading, columns, claims_file, claims_sheet)}
    _write_with_schema(files)
    return list(files)


def _check_absent(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise RatefitError(
                f"{path} already exists, and `init` never overwrites.\nRename it, or use another directory."
            )


def _draft_config(
    data: PathArgument,
    reading: ReadingArgument,
    columns: "NamedColumns",
    claims_file: PathArgument | None,
    claims_sheet: str | None,
) -> bytes:
    """Return a config drafted for a data file, and log the draft's summary and warnings."""
    from ratefit.drafting.draft import Draft

    spec = replace(reading_spec(reading), path=data_path(data))
    claims_spec = None
    if claims_file is not None:
        shared_keys = {key: getattr(spec, key) for key in ("decimal", "date_order", "date_origin", "time_zone")}
        claims_spec = DataSpec(data_path(claims_file), claims_sheet, **shared_keys)
    draft = Draft(spec, columns, claims_spec)
    content = draft.to_yaml().encode()
    log.info("%s", "\n".join(draft.summary))
    warn(notice for notice in draft.notices if notice.code != "rows-set-aside")
    return content


def _write_with_schema(files: Mapping[Path, bytes]) -> None:
    """Write the files, and the config's JSON Schema unless it exists. Each config starts with a link to the schema."""
    from ratefit.config.json_schema import FILE_NAME

    if not os.path.lexists(FILE_NAME):
        files = {Path(FILE_NAME): json.dumps(schema(), indent=1).encode() + b"\n", **files}
    schema_link = f"# yaml-language-server: $schema={FILE_NAME}\n".encode()
    for path, content in files.items():
        with atomic_write(path) as temporary:
            temporary.write_bytes(schema_link + content if path.suffix == ".yaml" else content)


def schema() -> dict[str, Any]:
    """Return the JSON Schema of a config."""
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
    """Fit the models of a config, which is given as a path or a mapping.

    `data` and `claims_file`, each a DataFrame or a path, replace those that the config names.
    """
    parsed_config = read_config(config)
    folder = _resolve_output_folder(parsed_config, save)
    if folder:
        check_current_tariff_is_safe(parsed_config, folder)
    with job_executor(threads, scheduler):
        results = fit_config(parsed_config, DataOverrides(data, claims_file))
    run = Run(results, parsed_config)
    warn(results.notices)
    if folder:
        remember_last_run(run.save(folder))
    return run


def indicate(
    config: ConfigSource,
    data: DataInput | None = None,
    *,
    save: SaveArgument = False,
    claims_file: DataInput | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> "Indication":
    """Return the rate indication by accident year, which says how much the rates must change overall. It needs no fit.

    The result is the table of `indication.csv`. Its attribute `summary` has the content of `indication.json`.
    """
    from ratefit.rate_level.indication.indicate import Indication
    from ratefit.run.indication import indicate_config

    parsed_config = read_config(config, for_indication=True)
    folder = _resolve_output_folder(parsed_config, save)
    with job_executor(threads, scheduler):
        book, indication = indicate_config(parsed_config, DataOverrides(data, claims_file))
    notices = [*indication.notices, *parsed_config.notice_policy.failures(indication.notices)]
    warn(notices)
    table = Indication(indication.table)
    table.summary = to_strict_json(indication._replace(notices=notices).to_document())
    table.folder = folder
    if folder:
        document = {"format_version": FORMAT_VERSION, **table.summary}
        _save_config_files(folder, {"indication.csv": csv_bytes(table), "indication.json": json_bytes(document)}, book)
    return table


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
    """Return the analysis of deviance, in which a config's terms are added one by one with a test of each.

    With `interactions`, the interaction of each pair of factors is then tested too. With `drop`, each term is tested
    given all the others instead.
    """

    def analyse_peril(peril_config: Config, refitters: Sequence[TermRefitter]) -> pd.DataFrame | None:
        """Return the table of one peril, or None if the peril has none of the models named."""
        if not refitters:
            return None
        model_tables = defaultdict(list)
        for refitter in refitters:
            model_tables[refitter.spec.component.value].append(anova_table(refitter, interactions, drop))
        by_component = {component: pd.concat(tables, ignore_index=True) for component, tables in model_tables.items()}
        return stack_by_component(by_component, bool(peril_config.severity_models))

    parsed_config = read_config(config)
    folder = _resolve_output_folder(parsed_config, save)
    overrides = DataOverrides(data, claims_file)
    with job_executor(threads, scheduler):
        book, peril_tables = run_with_refitters(parsed_config, overrides, as_name_list(model), analyse_peril)
    analysed = {peril: table for peril, table in peril_tables.items() if table is not None}
    table = peril_tables.with_members(analysed).combine(stack_by_peril)
    if folder:
        _save_config_files(folder, {"anova.csv": csv_bytes(table)}, book)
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
    """Select terms stepwise by `aic` or `sbc`: backward elimination for the mean, then forward for the dispersion.

    With `interactions`, every term is kept instead, and the two-way interactions that improve the criterion are added
    to the mean. The result has `steps`, `trials`, and a `config` that is ready to fit.
    """

    def select_for_peril(peril_config: Config, refitters: Sequence[TermRefitter]) -> SelectionResult:
        return select_terms(refitters, by, peril_config, interactions)

    parsed_config = read_config(config)
    folder = _resolve_output_folder(parsed_config, save)
    overrides = DataOverrides(data, claims_file)
    with job_executor(threads, scheduler):
        book, peril_selections = run_with_refitters(
            parsed_config, overrides, as_name_list(model), select_for_peril, with_interactions=not interactions
        )
    selection = peril_selections.combine(lambda selections: combine_peril_selections(book.config, selections))
    # After this deep copy no two keys share a mapping, so each can be edited alone.
    settings = json.loads(json.dumps(selection.config))
    selection = selection._replace(config=settings)
    references = list(_file_references(settings, parsed_config, book))
    if folder:
        # The saved config names its files from its own folder.
        for section, key, base_folder, path in references:
            section[key] = _rebase_path(path, base_folder, folder)
        _save_config_files(folder, _selection_files(selection, by, interactions), book)
        selection.steps.attrs["folder"] = str(folder)
    # The returned config has the families as objects, which may be the user's own, and its files by absolute paths.
    for spec in parsed_config.models:
        if spec.name in settings["models"]:
            settings["models"][spec.name]["family"] = spec.family
    for section, key, base_folder, path in references:
        section[key] = str((base_folder / path).absolute())
    return selection


def _file_references(settings: dict[str, Any], config: Config, book: TrainingData) -> Iterator[_FileReference]:
    """Yield each place where the settings name a file: the data, the claims, and any tariff, groups or triangles."""

    def reference(section: dict[str, Any], key: str, base_folder: Path) -> _FileReference:
        return _FileReference(section, key, base_folder, os.path.expanduser(section[key]))

    if book.extract.paths:
        yield reference(settings["data"], "path", book.config.data.folder)
    if book.config.claims_data and book.claims and book.claims.extract.paths:
        yield reference(settings["claims"], "path", book.config.claims_data.folder)
    if isinstance(current := settings.get("current_tariff"), str):
        yield reference(settings, "current_tariff", config.data.folder)
    elif current:
        yield reference(current, "path", config.data.folder)
    peril_sections = settings.get("perils", {}).get("models", {}).values()
    for section in (settings, *peril_sections):
        for variable in section.get("variables", {}).values():
            if isinstance(variable.get("groups"), str) and variable["groups"] != AUTO:
                yield reference(variable, "groups", config.data.folder)
        development = section.get("development") or {}
        for keys, key in _triangle_paths(development):
            yield reference(keys, key, config.data.folder)


def _triangle_paths(development: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each mapping under `development` that names a triangle's file, with the key that does."""
    triangle = development.get("triangle")
    if not triangle:
        return
    if isinstance(triangle, str):
        yield development, "triangle"
    elif "path" in triangle:
        yield triangle, "path"
    else:
        for measure, file in triangle.items():
            yield (triangle, measure) if isinstance(file, str) else (file, "path")


def _rebase_path(path: str, old_folder: Path, new_folder: Path) -> str:
    """Return a path that starts from `old_folder` as one that starts from `new_folder`. An absolute path stays."""
    if os.path.isabs(path):
        return path
    return posixpath.normpath(f"{relative_path(old_folder, new_folder)}/{path}")


def _selection_files(selection: SelectionResult, criterion: str, interactions: bool) -> dict[str, bytes]:
    """Return the three files that `ratefit select` saves, by their names."""
    command = "ratefit select --interactions" if interactions else "ratefit select"
    text = yaml.safe_dump(selection.config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
    return {
        "selection.csv": csv_bytes(selection.steps),
        "selection_trials.csv": csv_bytes(selection.trials),
        "selected.yaml": f"# The terms that `{command}` chose by {criterion.upper()}.\n{text}".encode(),
    }


def _resolve_output_folder(config: Config, save: SaveArgument) -> Path | None:
    """Return the folder that `save` asks for, or None if nothing is to be saved.

    Call this before the work, so that no time is lost if the folder cannot be used.
    """
    if not save:
        return None
    if isinstance(save, str | os.PathLike):
        return Path(save).expanduser()
    return config_output_folder(config)


def _save_config_files(folder: Path, files: dict[str, bytes], training: TrainingData) -> None:
    """Save files that depend on the config and its data, but not on a fitted run."""
    config = training.config
    contents = add_byte_order_marks(files, config.settings.get("csv_bom"))
    add_from_config(folder, contents, config.origin.path, training.basis)
