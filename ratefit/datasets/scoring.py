"""This module reads files other than those of the fit: to price them, to score a hold-out, or to take a history."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ratefit.data.claims_table import ClaimsTable
from ratefit.data.costs import ClaimTotals
from ratefit.data.dataset import Dataset
from ratefit.data.policy_changes.corrections import find_corrections
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.sources import DataInput, data_path, read_claims_file, refuse_frame_on_cluster
from ratefit.datasets.training import read_validated_blocks
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.files import find_files
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import warn, warn_of
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import PartitionLoader
from ratefit.wording import argument, in_section


class ScoringSource(NamedTuple):
    """The settings with which a job reads files other than those of the fit."""

    options: DataSpec  # the reading keys that the caller gave
    provenance: Provenance | None  # None for a model file on its own
    claims: DataInput | None = None  # the claims of a history or a hold-out, if they are not in the fit's claims file
    as_of: str | None = None  # the date at which those claims are valued, if it is not the fit's

    def open_extract(self, data: DataInput, plan: ReadPlan) -> Extract:
        """Return a file or DataFrame of policies, opened with the fit's codes for missing values."""
        refuse_frame_on_cluster(data)
        options = replace(self.options, missing=plan.roles.missing)
        return _open(data, options, plan.columns, self.provenance.spec if self.provenance else None)

    def read_dataset(self, plan: ReadPlan, extract: Extract, load: PartitionLoader) -> Dataset:
        """Return the records of an extract, encoded by the plan's fitted terms, and log the warnings about them."""
        return self.read_with_plan(plan, extract, load)[0]

    def read_with_plan(self, plan: ReadPlan, extract: Extract, load: PartitionLoader) -> tuple[Dataset, ReadPlan]:
        """Return what `read_dataset` does, and the plan with the claims and the corrections by which it was read."""
        plan, claims_table = self.join_claims(plan.for_extract(extract))
        plan = replace(plan, corrections=find_corrections(plan.roles, plan.rating_columns, extract))
        validated = read_validated_blocks(plan, extract, load)
        dataset = validated.to_dataset(plan.variables)
        for notice in validated.notices:
            names_file = notice.has_location or notice in extract.notices
            warn([notice if names_file else replace(notice, message=f"{extract.name}: {notice.message}")])
        if claims_table and self.claims is None:
            claims = counted(dataset.claims, "claim") if dataset.claims else "no claims"
            warn_of(
                "claims-from-fit",
                f"{extract.name} takes {claims} from the fit's own {claims_table.name}. If that does not hold all of "
                f"its claims, give them with {argument('claims_file')}.",
            )
        return dataset, plan

    def join_claims(self, plan: ReadPlan) -> tuple[ReadPlan, ClaimsTable | None]:
        """Return the plan with a table of claims joined to it, and that table.

        The claims are those that the caller gave, or else those of the fit's claims file. If the run has its claims on
        each row, the plan is unchanged and there is no table.
        """
        plan = replace(plan, roles=self._at_valuation_date(plan.roles))
        if not plan.roles.join:
            if self.claims is not None:
                raise RatefitError(
                    f"{argument('claims_file')} is for a run that was fitted with one. This run has claims on each row."
                )
            return plan, None
        # Unmatched claims are dropped, because the policies may be only part of a book, and the fit's file holds the
        # claims of other years too.
        join = replace(
            plan.roles.join, drop=True, is_holdout_or_history=True, has_claims_of_other_policies=self.claims is None
        )
        claims_table = self._read_claims(plan.roles)
        return replace(plan, roles=replace(plan.roles, join=join), claims_table=claims_table), claims_table

    def _at_valuation_date(self, roles: ColumnRoles) -> ColumnRoles:
        """Return the roles with the caller's date as their `as_of` and `until`, or warn if the caller gave none."""
        if self.as_of is None:
            if roles.as_of:
                warn_of(
                    "as-of-assumed",
                    f"The new claims are taken as they stood on {roles.as_of}, the date of the fit's own, and any "
                    "later cover is left out. If they were extracted at another date, give it with "
                    f"{argument('as_of')}.",
                )
            return roles
        if isinstance(roles.exposure, CoverPeriod):
            roles = replace(roles, exposure=replace(roles.exposure, until=self.as_of))
        return roles.with_timing(as_of=self.as_of) if roles.as_of else roles

    def warn_of_other_perils(self, roles: ColumnRoles, perils: Collection[str]) -> None:
        """Warn of claims that were given for perils which the fit does not have.

        Each peril reads only its own claims, so none of them would notice these.
        """
        if self.claims is None or not roles.join:
            return
        claims_table = self._read_claims(replace(roles, timing=None, join=replace(roles.join, peril=None)))
        if set(claims_table.perils) - set(perils):
            names, totals = compute(_summarise_other_perils, claims_table.claims, list(perils))
            warn_of("other-perils", f"Left out {totals} of perils that the fit does not have: {names}.")

    def last_loss_date(self, roles: ColumnRoles) -> str | None:
        """Return the latest date of loss among the claims that the caller gave, or None if they have no such dates."""
        if self.claims is None or not roles.join or not roles.join.date:
            return None
        roles = replace(roles, timing=None, join=replace(roles.join, peril=None))
        last_day = compute(lambda claims: claims["day"].max(), self._read_claims(roles).claims)
        return None if pd.isna(last_day) else iso_date(last_day)

    def _read_claims(self, roles: ColumnRoles) -> ClaimsTable:
        """Return the claims that were given, or else those of the fit's claims file."""
        assert roles.join is not None
        key_columns = roles.join.claims_key_columns
        fitted_source = self.provenance.claims if self.provenance else None
        with in_section("claims"):
            if self.claims is not None:
                fitted_spec = fitted_source.spec if fitted_source else None
                options = DataSpec(missing=fitted_spec.missing if fitted_spec else ())
                extract = _open(self.claims, options, key_columns, fitted_spec)
            elif fitted_source:
                extract = Extract(fitted_source.spec, key_columns, fitted_source.required_frame())
            else:
                raise RatefitError(
                    f"This model takes its claims from a file of their own. Name it with {argument('claims_file')}."
                )
        return read_claims_file(extract, roles)


def _summarise_other_perils(claims: pd.DataFrame, perils: list[str]) -> tuple[str, ClaimTotals]:
    """Return the names of the perils that are not among `perils`, as text, and the totals of their claims."""
    others = claims[~claims["peril"].isin(perils)]
    return listed(list(map(quoted, others["peril"].unique()))), ClaimTotals.from_amounts(
        others["amount"].to_numpy(), others["claims"].to_numpy()
    )


def _open(data: DataInput, options: DataSpec, columns: list[str], fitted_spec: DataSpec | None) -> Extract:
    """Return the data opened with its format detected afresh, falling back on the fit's settings where that is unsure.

    If the data is the very file of the fit, the fit's settings apply wherever `options` gives none.
    """
    if isinstance(data, pd.DataFrame):
        return Extract(replace(options, fallback=fitted_spec), columns, data)
    spec = replace(options, path=data_path(data), fallback=fitted_spec)
    if fitted_spec is not None and _are_same_files(spec, fitted_spec):
        spec = replace(spec, **{key: getattr(fitted_spec, key) for key in READING_KEYS if getattr(spec, key) is None})
    return Extract(spec, columns)


def _are_same_files(first: DataSpec, second: DataSpec) -> bool:
    try:
        return _resolved_paths(first) == _resolved_paths(second)
    except RatefitError:
        return False


def _resolved_paths(spec: DataSpec) -> list[Path]:
    return [file.path.resolve() for file in find_files(spec)]
