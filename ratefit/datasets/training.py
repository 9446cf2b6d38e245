"""A config bound to its data, with the records read and the terms learned."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ratefit.config.spec import Config
from ratefit.config.terms import claims_file_columns, expected_column_names, resolve_terms
from ratefit.data.checks.tags import RowTagger
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.columns.hints import may_count_claims
from ratefit.data.dataset import Dataset
from ratefit.data.read_plan import ReadPlan
from ratefit.data.scan import check_block
from ratefit.data.validated_blocks import ValidatedBlocks
from ratefit.datasets.learn_terms import learn_terms
from ratefit.datasets.sources import DataOverrides, claims_table_of, fingerprint, frame_of, policies_frame
from ratefit.errors import RatefitError, quoted, raise_together, suggest_name
from ratefit.io.extract import Extract
from ratefit.messages import progress
from ratefit.notices import Notice
from ratefit.parallel.context import job_executor
from ratefit.parallel.partitions import PartitionLoader
from ratefit.terms.base import Term
from ratefit.wording import in_section


class LoadedClaims(NamedTuple):
    extract: Extract
    fingerprint: str
    claims_table: ClaimsTable


class TrainingData(NamedTuple):
    config: Config
    extract: Extract
    fingerprint: str
    claims: LoadedClaims | None
    variables: Mapping[str, Term]
    dataset: Dataset
    notices: list[Notice]
    auto_levels: Mapping[str, Any] = {}  # for each `auto` variable, the keys that would declare its levels

    @property
    def basis(self) -> str:
        """Equal for two jobs with the same config and data."""
        parts = [self.config.resolved_settings(), self.fingerprint, *self.config.group_files.values()]
        parts += [self.claims.fingerprint] if self.claims else []
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    @property
    def plan(self) -> ReadPlan:
        """By which the files give these records again."""
        return replace(_plan(self.config, self.claims), variables=self.variables)


@contextmanager
def read_training(config: Config, given: DataOverrides) -> Iterator[TrainingData]:
    with job_executor() as workers:
        yield DataSources(config, given).read(workers.load)


class DataSources:
    """The files' headers, and the config checked against them: all that can be done before a cluster is started."""

    def __init__(self, config: Config, given: DataOverrides, known: str | None = None) -> None:
        """`known` is the fingerprint of the policies, if that has just been taken."""
        self._known = known
        config, self._frames = given.apply(config), given.frames
        frame = policies_frame(given.data)
        progress("Reading the data")
        try:
            self.extract = Extract(config.data, expected_column_names(config), frame)
            self._claims = self._open_claims(config)
        except RatefitError as error:
            if config.faults:
                raise_together([*config.faults, *([str(error)] if config.data.path else [])])
            raise
        problems = [*config.faults, *_unknown_in_claims(config, self._claims)]
        extract = self.extract
        self.config = resolve_terms(
            replace(config, faults=tuple(problems)), extract.header, extract.has_column, extract.name
        )

    def read(
        self,
        load: PartitionLoader,
        terms: Mapping[str, Term] | None = None,
        unfitted: bool = False,
        tag: RowTagger | None = None,
    ) -> TrainingData:
        """`terms` are those of a fitted run, which are not learned again. They are used as they are, or `unfitted`."""
        config, extract, claims = self.config, self.extract, self._read_claims()
        plan, claims_table = _plan(config, claims), claims.claims_table if claims else None
        if terms is None:
            found = learn_terms(
                config.variables, replace(plan, count_columns=self._rivals()), extract, claims_table, load
            )
        else:
            own = {
                n: d.kind.unfitted(terms[n], d) if unfitted and d.kind else terms[n]
                for n, d in config.variables.items()
            }
            plan = replace(plan, variables=own, refuse_unseen=True, tag=tag)
            found = own, intake_of(plan, extract, claims_table, load).dataset(own), []
        return TrainingData(
            config, extract, self._known or fingerprint(extract, frame_of(self._frames.data)), claims, *found
        )

    def plan(self, terms: Mapping[str, Term]) -> ReadPlan:
        """By which the files give a fitted run's records."""
        return replace(_plan(self.config, self._read_claims()), variables={n: terms[n] for n in self.config.variables})

    def _read_claims(self) -> LoadedClaims | None:
        if not self._claims:
            return None
        digest = fingerprint(self._claims, frame_of(self._frames.claims))
        return LoadedClaims(self._claims, digest, claims_table_of(self._claims, self.config.roles))

    def _open_claims(self, config: Config) -> Extract | None:
        if not config.claims_data:
            return None
        with in_section("claims"):
            wanted = [column for column, _ in claims_file_columns(config)]
            return Extract(config.claims_data, wanted, frame_of(self._frames.claims))

    def _rivals(self) -> tuple[str, ...]:
        roles = self.config.roles
        return tuple(filter(may_count_claims, self.extract.shared_columns)) if roles.join and not roles.peril else ()


def intake_of(
    plan: ReadPlan, extract: Extract, claims_table: ClaimsTable | None, load: PartitionLoader
) -> ValidatedBlocks:
    return ValidatedBlocks(load(plan.pieces(extract)).map(check_block, plan), plan.roles, extract, claims_table)


def _plan(config: Config, claims: LoadedClaims | None) -> ReadPlan:
    offsets = tuple(dict.fromkeys(model.offset for model in config.all_models if model.offset))
    return ReadPlan(config.roles, {}, offsets, claims_table=claims.claims_table if claims else None)


def _unknown_in_claims(config: Config, extract: Extract | None) -> Iterator[str]:
    for column, key in claims_file_columns(config) if extract else ():
        if extract and not extract.has_column(column):
            advice = suggest_name(column, filter(None, extract.header))
            advice += " Where the names differ, write `match: {POLICIES' NAME: CLAIMS' NAME}`." * ("match" in key)
            yield f"{config.origin.locate(key)}: {extract.name} has no column {quoted(column)}. {advice}"
