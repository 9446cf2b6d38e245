"""A config bound to its data, with the records read and the terms learned."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ratefit.config.spec import Config
from ratefit.config.terms import bind, claims_columns, likely_columns
from ratefit.data.checks import check
from ratefit.data.dataset import Dataset
from ratefit.data.intake import Intake
from ratefit.data.ledger import Ledger
from ratefit.data.names import may_count_claims
from ratefit.data.partitions import Loader
from ratefit.data.plan import Plan
from ratefit.data.tags import Tag
from ratefit.data.workers import working
from ratefit.errors import RatefitError, nearest, quoted, raise_together
from ratefit.messages import progress
from ratefit.reading.extract import Extract
from ratefit.terms.base import Term
from ratefit.terms.learning import learn_terms
from ratefit.training.sources import Given, fingerprint, frame_of, ledger_of, policies_frame, under_claims


class ClaimsRead(NamedTuple):
    extract: Extract
    fingerprint: str
    ledger: Ledger


class Training(NamedTuple):
    config: Config
    extract: Extract
    fingerprint: str
    claims: ClaimsRead | None
    variables: Mapping[str, Term]
    dataset: Dataset
    warnings: list[str]
    chosen: Mapping[str, Any] = {}  # for each `auto` variable, the keys that would declare its levels

    @property
    def basis(self) -> str:
        """Equal for two jobs with the same config and data."""
        parts = [self.config.resolved(), self.fingerprint, *self.config.group_files.values()]
        parts += [self.claims.fingerprint] if self.claims else []
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    @property
    def plan(self) -> Plan:
        """By which the files give these records again."""
        return replace(_plan(self.config, self.claims), variables=self.variables)


@contextmanager
def read_training(config: Config, given: Given) -> Iterator[Training]:
    with working() as workers:
        yield Opened(config, given).read(workers.load)


class Opened:
    """The files' headers, and the config checked against them: all that can be done before a cluster is started."""

    def __init__(self, config: Config, given: Given, known: str | None = None) -> None:
        """`known` is the fingerprint of the policies, if that has just been taken."""
        self._known = known
        config, self._frames = given.applied(config), given.frames
        frame = policies_frame(given.data)
        progress("Reading the data")
        try:
            self.extract = Extract(config.data, likely_columns(config), frame)
            self._claims = self._open_claims(config)
        except RatefitError as error:
            if config.problems:
                raise_together([*config.problems, *([str(error)] if config.data.path else [])])
            raise
        problems = [*config.problems, *_unknown_in_claims(config, self._claims)]
        extract = self.extract
        self.config = bind(replace(config, problems=tuple(problems)), extract.header, extract.has_column, extract.name)

    def read(
        self, load: Loader, terms: Mapping[str, Term] | None = None, reopened: bool = False, tag: Tag | None = None
    ) -> Training:
        """`terms` are those of a fitted run, which are not learned again. They are used as they are, or `reopened`."""
        config, extract, claims = self.config, self.extract, self._read_claims()
        plan, ledger = _plan(config, claims), claims.ledger if claims else None
        if terms is None:
            found = learn_terms(config.variables, replace(plan, rivals=self._rivals()), extract, ledger, load)
        else:
            own = {
                n: d.kind.reopened(terms[n], d) if reopened and d.kind else terms[n]
                for n, d in config.variables.items()
            }
            plan = replace(plan, variables=own, refuse_unseen=True, tag=tag)
            found = own, intake_of(plan, extract, ledger, load).dataset(own), []
        return Training(
            config, extract, self._known or fingerprint(extract, frame_of(self._frames.data)), claims, *found
        )

    def plan(self, terms: Mapping[str, Term]) -> Plan:
        """By which the files give a fitted run's records."""
        return replace(_plan(self.config, self._read_claims()), variables={n: terms[n] for n in self.config.variables})

    def _read_claims(self) -> ClaimsRead | None:
        if not self._claims:
            return None
        digest = fingerprint(self._claims, frame_of(self._frames.claims))
        return ClaimsRead(self._claims, digest, ledger_of(self._claims, self.config.roles))

    def _open_claims(self, config: Config) -> Extract | None:
        if not config.claims_data:
            return None
        with under_claims():
            wanted = [column for column, _ in claims_columns(config)]
            return Extract(config.claims_data, wanted, frame_of(self._frames.claims))

    def _rivals(self) -> tuple[str, ...]:
        roles = self.config.roles
        return tuple(filter(may_count_claims, self.extract.shared_columns)) if roles.join and not roles.peril else ()


def intake_of(plan: Plan, extract: Extract, ledger: Ledger | None, load: Loader) -> Intake:
    return Intake(load(plan.pieces(extract)).map(check, plan), plan.roles, extract, ledger)


def _plan(config: Config, claims: ClaimsRead | None) -> Plan:
    offsets = tuple(dict.fromkeys(model.offset for model in config.specs if model.offset))
    return Plan(config.roles, {}, offsets, claims=claims.ledger if claims else None)


def _unknown_in_claims(config: Config, extract: Extract | None) -> Iterator[str]:
    for column, key in claims_columns(config) if extract else ():
        if extract and not extract.has_column(column):
            advice = nearest(column, filter(None, extract.header))
            advice += " Where the names differ, write `match: {POLICIES' NAME: CLAIMS' NAME}`." * ("match" in key)
            yield f"{config.origin.at(key)}: {extract.name} has no column {quoted(column)}. {advice}"
