"""Files beyond those of the fit: to price, to score, or to take a history from."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ratefit.data.claims_table import ClaimsTable
from ratefit.data.costs import ClaimTotals
from ratefit.data.dataset import Dataset
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.sources import DataInput, claims_table_of, data_path, policies_frame
from ratefit.datasets.training import intake_of
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.files import find_files
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import warn, warn_of
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import PartitionLoader
from ratefit.wording import argument, in_section


class ScoringSource(NamedTuple):
    """How a job's further files are read."""

    options: DataSpec
    provenance: Provenance | None  # a model file on its own has none
    claims: DataInput | None = None  # of a history or a hold-out, if they are not in the fit's claims file

    def open_extract(self, data: DataInput, plan: ReadPlan) -> Extract:
        policies_frame(data)
        options = replace(self.options, missing=plan.roles.missing)
        return _opened(data, options, plan.columns, self.provenance.spec if self.provenance else None)

    def read_dataset(self, plan: ReadPlan, extract: Extract, load: PartitionLoader) -> Dataset:
        """In terms that are already learned."""
        plan, claims_table = self.join_claims(plan.for_extract(extract))
        intake = intake_of(plan, extract, claims_table, load)
        dataset = intake.dataset(plan.variables)
        for each in intake.notices:
            names_file = each.has_location or each in extract.notices
            warn([each if names_file else replace(each, message=f"{extract.name}: {each.message}")])
        if claims_table and self.claims is None:
            taken = f"{extract.name} takes {dataset.claims:,.0f} claims from the fit's own {claims_table.name}"
            warn_of(
                "claims-from-fit",
                f"{taken}. If that does not hold all of its claims, give them with {argument('claims_file')}.",
            )
        return dataset

    def join_claims(self, plan: ReadPlan) -> tuple[ReadPlan, ClaimsTable | None]:
        if not (join := plan.roles.join):
            if self.claims is not None:
                raise RatefitError(
                    f"{argument('claims_file')} is for a run that was fitted with one. This run has claims on each row."
                )
            return plan, None
        # The policies may be only part of a book, and the fit's file holds the claims of other years too.
        roles = replace(plan.roles, join=replace(join, drop=True, further=True, partial=self.claims is None))
        claims_table = self._claims_table(plan.roles)
        return replace(plan, roles=roles, claims_table=claims_table), claims_table

    def warn_of_other_perils(self, roles: ColumnRoles, perils: Collection[str]) -> None:
        """Each peril reads only its own claims, so none of them would notice these."""
        if self.claims is not None and roles.join:
            claims_table = self._claims_table(replace(roles, join=replace(roles.join, peril=None)))
            if set(claims_table.perils) - set(perils):
                names, money = compute(_of_others, claims_table.claims, list(perils))
                warn_of("other-perils", f"Left out {money} of perils that the fit does not have: {names}.")

    def _claims_table(self, roles: ColumnRoles) -> ClaimsTable:
        assert roles.join is not None
        source, wanted = self.provenance.claims if self.provenance else None, [column for _, column in roles.join.match]
        with in_section("claims"):
            if self.claims is not None:
                usual = source.spec if source else None
                extract = _opened(self.claims, DataSpec(missing=usual.missing if usual else ()), wanted, usual)
            elif source:
                extract = Extract(source.spec, wanted, source.given_frame())
            else:
                raise RatefitError(
                    f"This model takes its claims from a file of their own. Name it with {argument('claims_file')}."
                )
        return claims_table_of(extract, roles)


def _of_others(claims: pd.DataFrame, perils: list[str]) -> tuple[str, ClaimTotals]:
    other = claims[~claims["peril"].isin(perils)]
    return listed(list(map(quoted, other["peril"].unique()))), ClaimTotals.from_amounts(other["amount"].to_numpy())


def _opened(data: DataInput, options: DataSpec, wanted: list[str], training: DataSpec | None) -> Extract:
    """It is detected afresh, and read as the training file was where that leaves a doubt."""
    if isinstance(data, pd.DataFrame):
        return Extract(replace(options, fallback=training), wanted, data)
    spec = replace(options, path=data_path(data), fallback=training)
    if training is not None and _same_files(spec, training):
        spec = replace(spec, **{key: getattr(training, key) for key in READING_KEYS if getattr(spec, key) is None})
    return Extract(spec, wanted)


def _same_files(first: DataSpec, second: DataSpec) -> bool:
    try:
        return [file.path.resolve() for file in find_files(first)] == [
            file.path.resolve() for file in find_files(second)
        ]
    except RatefitError:
        return False
