"""This module checks a config against its files, and reads the records to fit."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ratefit.component import Component
from ratefit.config.spec import Config
from ratefit.config.terms import claims_file_columns, expected_column_names, resolve_terms
from ratefit.data.checks.amounts import unused_recovery_columns
from ratefit.data.checks.tags import RowTagger
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.columns.hints import is_cancellation, is_cover_period, may_count_claims
from ratefit.data.dataset import Dataset
from ratefit.data.policy_changes.corrections import find_corrections
from ratefit.data.read_plan import ReadPlan, TariffReader
from ratefit.data.roles import CoverPeriod
from ratefit.data.scan import check_block
from ratefit.data.validated_blocks import ValidatedBlocks
from ratefit.datasets.learn_terms import learn_terms
from ratefit.datasets.sources import (
    DataOverrides,
    fingerprint,
    frame_or_none,
    read_claims_file,
    refuse_frame_on_cluster,
)
from ratefit.errors import RatefitError, quoted, raise_together, suggest_name
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.io.extract import Extract
from ratefit.io.files import file_fingerprints, find_files
from ratefit.io.source import header_spelling
from ratefit.messages import progress
from ratefit.notices import Notice
from ratefit.parallel.context import job_executor
from ratefit.parallel.partitions import PartitionLoader
from ratefit.terms.base import Term
from ratefit.wording import in_section

_MANY_CELLS = 20_000_000


class LoadedClaims(NamedTuple):
    """A claims file that has been read, with its fingerprint."""

    extract: Extract
    fingerprint: str
    claims_table: ClaimsTable


class TrainingData(NamedTuple):
    """A config with its records read, and with each variable's term learned from them."""

    config: Config
    extract: Extract
    fingerprint: str  # of the policies
    claims: LoadedClaims | None
    variables: Mapping[str, Term]
    dataset: Dataset
    notices: list[Notice]
    plan_without_variables: ReadPlan
    current_tariff: TariffReader | None = None  # the reader whose columns the records have in `extra`
    auto_levels: Mapping[str, Any] = {}  # for each `auto` variable, the config keys that would declare its levels
    starts: Mapping[tuple[Component, str], WarmStart] = {}  # for some models by name, from the search for their pairs
    rate_level_tables: Mapping[str, pd.DataFrame] = {}  # those of development and trend, once they are estimated

    @property
    def basis(self) -> str:
        """A SHA-256 of the config and the data, which tells whether a saved result came from the same inputs."""
        inputs = [self.config.resolved_settings(), self.fingerprint, *self.config.group_files.values()]
        if self.claims:
            inputs.append(self.claims.fingerprint)
        if (development := self.config.rate_level.development) and development.triangles:
            inputs += [file_fingerprints(find_files(spec))[0] for spec in development.triangles.values()]
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()

    @property
    def plan(self) -> ReadPlan:
        """The plan that reads these same records from the files again."""
        return replace(self.plan_without_variables, variables=self.variables)


@contextmanager
def read_training(config: Config, overrides: DataOverrides) -> Iterator[TrainingData]:
    with job_executor() as executor:
        yield DataSources(config, overrides).read(executor.load)


class DataSources:
    """The files of a job with their headers read, and the config checked against those headers.

    That is all that can be done before a cluster is started. The constructor raises all the config's faults together.
    """

    def __init__(self, config: Config, overrides: DataOverrides, known_fingerprint: str | None = None) -> None:
        """Open the files. `known_fingerprint` is that of the policies, if it has just been taken."""
        config = overrides.apply(config)
        self._known_fingerprint = known_fingerprint
        self._current_tariff = overrides.current_tariff
        self._policies_frame = frame_or_none(overrides.data)
        self._claims_frame = frame_or_none(overrides.claims)
        refuse_frame_on_cluster(overrides.data)
        progress("Reading the data")
        try:
            self.extract = extract = Extract(config.data, expected_column_names(config), self._policies_frame)
            self._claims_extract = self._open_claims(config)
        except RatefitError as error:
            if config.faults:
                file_faults = [str(error)] if config.data.path else []
                raise_together([*config.faults, *file_faults])
            raise
        config = _keep_minus_in_names(config, self._claims_extract or extract)
        if self._claims_extract:
            config = replace(config, faults=(*config.faults, *_missing_claims_columns(config, self._claims_extract)))
        self.config = resolve_terms(config, extract.header, extract.has_column, extract.name)

    def read(
        self,
        load: PartitionLoader,
        terms: Mapping[str, Term] | None = None,
        unfitted: bool = False,
        tag: RowTagger | None = None,
    ) -> TrainingData:
        """Return the records, encoded by terms that are learned from them, or by the `terms` of a fitted run.

        The other arguments apply only to a fitted run's terms. With `unfitted`, each term is taken back to before
        whatever a fold must learn for itself. With `tag`, each record carries a tag.
        """
        config, extract = self.config, self.extract
        claims = self._read_claims()
        plain_plan = self._plan_without_variables(claims)
        current_tariff = self._current_tariff(config, extract) if self._current_tariff else None
        if terms is None:
            plan = replace(
                plain_plan,
                count_columns=self._possible_count_columns(),
                possible_end_columns=self._possible_end_columns(),
                possible_recovery_columns=self._possible_recovery_columns(),
                start_column=self._start_column_to_check(),
                current_tariff=current_tariff,
            )
            variables, dataset, notices = learn_terms(config.variables, plan, extract, load)
        else:
            variables = self._select_terms(terms, unfitted)
            plan = replace(plain_plan, variables=variables, refuse_unseen=True, tag=tag, current_tariff=current_tariff)
            dataset = read_validated_blocks(plan, extract, load).to_dataset(variables)
            notices = []
        if dataset.rows * len(variables) > _MANY_CELLS:
            # The cells were freed on other threads, whose memory the fit could not otherwise reuse.
            pa.default_memory_pool().release_unused()
        policies_fingerprint = self._known_fingerprint or fingerprint(extract, self._policies_frame)
        return TrainingData(
            config, extract, policies_fingerprint, claims, variables, dataset, notices, plain_plan, current_tariff
        )

    def plan(self, terms: Mapping[str, Term]) -> ReadPlan:
        """Return the plan that reads a fitted run's records from the files."""
        plan = self._plan_without_variables(self._read_claims())
        return replace(plan, variables=self._select_terms(terms, unfitted=False))

    def _plan_without_variables(self, claims: LoadedClaims | None) -> ReadPlan:
        """Return the plan of the config's roles and offsets, with its claims file and any corrections to its rows."""
        config = self.config
        offsets = tuple(dict.fromkeys(model.offset for model in config.all_models if model.offset))
        rating_columns = [*(variable.column for variable in config.variables.values()), *offsets]
        return ReadPlan(
            config.roles,
            {},
            offsets,
            claims_table=claims.claims_table if claims else None,
            corrections=find_corrections(config.roles, rating_columns, self.extract),
            raw_variables=config.selection.variables_to_split(config.variables),
        )

    def _select_terms(self, terms: Mapping[str, Term], unfitted: bool) -> dict[str, Term]:
        """Return the fitted term of each of the config's variables, or its unfitted form."""
        selected = {}
        for name, declaration in self.config.variables.items():
            if unfitted and declaration.kind:
                selected[name] = declaration.kind.unfitted(terms[name], declaration)
            else:
                selected[name] = terms[name]
        return selected

    def _open_claims(self, config: Config) -> Extract | None:
        if not config.claims_data:
            return None
        with in_section("claims"):
            columns = [column for column, _ in claims_file_columns(config)]
            return Extract(config.claims_data, columns, self._claims_frame)

    def _read_claims(self) -> LoadedClaims | None:
        if not (extract := self._claims_extract):
            return None
        claims_fingerprint = fingerprint(extract, self._claims_frame)
        return LoadedClaims(extract, claims_fingerprint, read_claims_file(extract, self.config.roles))

    def _possible_count_columns(self) -> tuple[str, ...]:
        """Return the policies' columns that are named like a claim count, to compare with the whole claims file."""
        roles = self.config.roles
        if not roles.join or roles.peril:
            return ()
        return tuple(filter(may_count_claims, self.extract.shared_columns))

    def _possible_end_columns(self) -> tuple[str, ...]:
        """Return the policies' columns of dates that are named like a cancellation, and that the exposure ignores."""
        roles, extract = self.config.roles, self.extract
        if not isinstance(roles.exposure, CoverPeriod) or roles.peril:
            return ()
        used_columns = [header_spelling(extract.header, column) for column in roles.exposure_columns]
        named_columns = [name for name in extract.shared_columns if is_cancellation(name) and name not in used_columns]
        return tuple(name for name in named_columns if extract.is_date_column(name) and extract.can_read(name))

    def _possible_recovery_columns(self) -> tuple[str, ...]:
        roles = self.config.roles
        if roles.join:
            return ()
        return tuple(filter(self.extract.can_read, unused_recovery_columns(self.extract.shared_columns, roles)))

    def _start_column_to_check(self) -> str | None:
        """Return the column with the start of cover, unless the claims are developed or the period is a term."""
        roles, extract = self.config.roles, self.extract
        if isinstance(roles.exposure, CoverPeriod):
            starts = [roles.exposure.start]
        else:
            named_columns = filter(is_cover_period, extract.shared_columns)
            starts = [name for name in named_columns if extract.is_date_column(name) and extract.can_read(name)]
        rating_columns = [variable.column for variable in self.config.variables.values()]
        if roles.peril or roles.as_of or any(is_cover_period(column) or column in starts for column in rating_columns):
            return None
        return next(iter(starts), None)


def read_validated_blocks(plan: ReadPlan, extract: Extract, load: PartitionLoader) -> ValidatedBlocks:
    """Return an extract's blocks, checked by a plan whose terms are already learned, or raise their faults."""
    blocks = load(plan.pieces(extract)).map(check_block, plan)
    return ValidatedBlocks(blocks, plan.roles, extract, plan.claims_table)


def _keep_minus_in_names(config: Config, extract: Extract) -> Config:
    """Return the config in which a leading minus under `amount` subtracts nothing if it is part of a column's name."""
    roles = config.roles
    named_with_minus = [column for column in roles.subtracted if extract.has_column(f"-{column}")]
    amount = tuple(f"-{column}" if column in named_with_minus else column for column in roles.amount)
    subtracted = tuple(column for column in roles.subtracted if column not in named_with_minus)
    return replace(config, roles=replace(roles, amount=amount, subtracted=subtracted))


def _missing_claims_columns(config: Config, extract: Extract) -> Iterator[str]:
    """Yield a fault for each column that the config names in the claims file, and that the file lacks."""
    for column, key_path in claims_file_columns(config):
        if not extract.has_column(column):
            advice = suggest_name(column, filter(None, extract.header))
            if "match" in key_path:
                advice += " Where the names differ, write `match: {POLICIES' NAME: CLAIMS' NAME}`."
            yield f"{config.origin.locate(key_path)}: {extract.name} has no column {quoted(column)}. {advice}"
