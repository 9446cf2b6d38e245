"""This module makes the choices of a draft, in order: claim counts, exposure, rows, claim amount, rating variables."""

from dataclasses import replace

import numpy as np

from ratefit.drafting.arguments import NamedColumns
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.rate_level import RateLevelDraft
from ratefit.drafting.reading import LoadedFile
from ratefit.drafting.roles.amount import AmountChoice, amount_from_argument, find_amount_in_policies
from ratefit.drafting.roles.claim_dates import ClaimDates
from ratefit.drafting.roles.claims import ClaimCountChoice, find_claim_counts
from ratefit.drafting.roles.claims_file import ClaimsFileDraft
from ratefit.drafting.roles.exposure import find_exposure
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.roles.policy_changes import differs_on_reversals, find_policy_of_reversals
from ratefit.drafting.rows import FittedRows
from ratefit.drafting.variables.leave_out import VariableFilter
from ratefit.drafting.variables.panel import find_column_repeated_by_claims
from ratefit.drafting.variables.severity import SeverityRecords
from ratefit.drafting.variables.size_limits import find_columns_past_limits
from ratefit.errors import RatefitError, advised_keys, faulty_columns, quoted
from ratefit.io.extract import Extract
from ratefit.io.spec import DataSpec
from ratefit.wording import argument


class DraftChoices:
    """Everything that a draft says about a book.

    Attributes:
        role_columns: The columns of claim counts, exposure, weights and, without a claims file, claim amounts.
        empty_means_zero: Whether an empty claim count is read as 0, because the column is never 0.
        left_out: The reason why each column with no role is not a rating variable, by name.
        policy: The column that identifies the rows of one policyholder.
        reversal_policy: The policy number within which reversals are netted off, if there are any.
        rows_per_year: 12 or 4 if there is no exposure column and each row is a month or a quarter, and otherwise 1.
        decimal: The decimal mark, if the draft has to state it.
    """

    def __init__(self, spec: DataSpec, claims_spec: DataSpec | None, named: NamedColumns) -> None:
        claims_argument, exposure_argument, amount_argument = named.claims, named.exposure, named.amount
        self.spec = spec
        self.decimal = spec.decimal
        self.book = LoadedFile(Extract(spec, ()))
        self.claims_file = ClaimsFileDraft(claims_spec, self.book, named) if claims_spec else None
        # This is the claim amount that the user named among the columns of the policies, if any.
        self._named_amount = amount_from_argument(self.book, None if self.claims_file else amount_argument)

        self.claims, self.claims_reason = self._find_claims(claims_argument)
        self.exposure = self._find_exposure(exposure_argument)
        self.role_columns = [self.claims, *self.exposure.columns, *self.exposure.further_ends]
        if self.exposure.weights:
            self.role_columns.append(self.exposure.weights)
        for column in self.role_columns:
            if column.defect:
                raise RatefitError(column.defect.message)
        self.empty_means_zero = not self.claims.is_filled.all() and self.claims.minimum > 0
        self.rows = self._choose_rows()

        if self.claims_file:
            self.amount = self.claims_file.amount
        else:
            self.amount = self._named_amount
            if amount_argument is None:
                self.amount = find_amount_in_policies(self.book, self.claims, self.rows.is_fitted, self.role_columns)
            self.role_columns += self.amount.columns

        self.reversal_policy = None
        if self.exposure.has_reversals:
            self.reversal_policy = find_policy_of_reversals(self.book.columns, self.exposure.values)
        self.variables = self._filter_variables()
        self.policy = self._find_policy_column(claims_are_inferred=claims_argument is None and not self.claims_file)
        self.rate_level = self._draft_rate_level()
        self.left_out = self._list_left_out()
        self.rows_per_year = 1 if self.exposure.columns or exposure_argument else self.variables.periods_per_year
        if self.rows_per_year > 1:
            period = "month" if self.rows_per_year == 12 else "quarter"
            self.exposure = replace(self.exposure, reason=f"a policy has a row for each {period}")

    def _draft_rate_level(self) -> RateLevelDraft:
        if not self.claims_file:
            return RateLevelDraft(ClaimDates(), self.exposure, None, self.variables)
        return RateLevelDraft(self.claims_file.dates, self.exposure, self.claims_file.join.rule.year, self.variables)

    def give_up_rate_level(self, error: RatefitError) -> None:
        """Draft less of the rate level, which has raised an error. Without a trend, the year is a variable again."""
        self.rate_level.work_around(error)
        for column in self.variables.rating_variables:
            self.left_out.pop(column.name, None)

    def work_around(self, error: RatefitError) -> bool:
        """Change one choice to avoid an error from reading the file by the draft, and return whether that was possible.

        The change states the decimal mark, or else drops rows or a column that the draft can do without.
        """
        faults = faulty_columns(error)
        detected_decimal = self.book.extract.sources[0].decimal
        is_amount_optional = not self.claims_file and not self._named_amount.columns
        coordinates = self.variables.geography.coordinates if self.variables.geography else ()
        if "decimal" in advised_keys(error) and self.decimal is None and detected_decimal in (".", ","):
            # The decimal mark was evident only from a column that the draft leaves out.
            self.decimal = detected_decimal
        elif self.claims.name in faults and self.rows.nets_reversals:
            # Netting has left a negative count with no claim to reverse.
            return self.rows.leave_out_negative_counts()
        elif is_amount_optional and any(column.name in faults for column in self.amount.columns):
            for column in self.amount.columns:
                self.left_out[column.name] = "the claim amount, which cannot be read as it stands"
            self.amount = AmountChoice()
        elif self.policy and self.policy.name in faults:
            self.policy = None
        elif any(column.name in faults for column in coordinates):
            for column in coordinates:
                self.left_out[column.name] = "a coordinate that cannot be read"
            self.variables.geography = None
        elif variable := next((column for column in self.variables.rating_variables if column.name in faults), None):
            reason = f"it cannot be read as it stands: {faults[variable.name]}"
            self.variables.reasons[variable] = reason
            self.left_out[variable.name] = reason
        else:
            return False
        return True

    @property
    def severity_records(self) -> SeverityRecords:
        """The claims of the claims file, or else the rows that have claims, that are on fitted rows."""
        if self.claims_file:
            policy_rows, claim_counts, amounts = self.claims_file.matched_claims()
        elif self.amount.columns:
            policy_rows = np.flatnonzero((self.rows.claims > 0) | (self.amount.values < 0))
            claim_counts, amounts = self.rows.claims[policy_rows], np.nan_to_num(self.amount.values[policy_rows])
        else:
            return SeverityRecords(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))
        is_fitted = self.rows.is_fitted[policy_rows]
        # The columns of the variables have only the fitted rows, so the rows are renumbered among those.
        rows = np.cumsum(self.rows.is_fitted)[policy_rows[is_fitted]] - 1
        return SeverityRecords(rows, claim_counts[is_fitted], amounts[is_fitted])

    @property
    def _first_named_amount(self) -> FileColumn | None:
        return next(iter(self._named_amount.columns), None)

    def _find_claims(self, claims_argument: str | None) -> ClaimCountChoice:
        if self.claims_file:
            return ClaimCountChoice(self.claims_file.claim_counts(), self.claims_file.describe_join())
        claims = find_claim_counts(self.book, claims_argument, self._first_named_amount)
        if claims.column in self._named_amount.columns:
            raise RatefitError(f"{argument('amount')}: {quoted(claims.column.name)} is the claim count.")
        return claims

    def _find_exposure(self, exposure_argument: str | None) -> ExposureCandidate:
        if self.claims_file:
            return self.claims_file.exposure
        return find_exposure(self.book, self.claims, exposure_argument, self._first_named_amount)

    def _choose_rows(self) -> FittedRows:
        """Return the rows that can be fitted, and raise if none of them has a claim."""
        rows = FittedRows(self.claims, self.exposure, self.empty_means_zero)
        if not rows.claims[rows.is_fitted].any():
            raise RatefitError(
                f"{self.book.name}: no row has both a claim and some exposure. Check {argument('exposure')}."
            )
        return rows

    def _filter_variables(self) -> VariableFilter:
        """Return the division of the other columns into rating variables and those that are left out."""
        # An inferred claim amount is filtered too, so that a column derived from the amount is seen to be an outcome.
        inferred_amounts = () if self._named_amount.columns else self.amount.columns
        is_fitted = self.rows.is_fitted
        whole_columns = [
            column for column in self.book.columns if column not in self.role_columns or column in inferred_amounts
        ]
        columns = [column.subset(is_fitted) for column in whole_columns]
        variables = VariableFilter(
            columns, self.rows.claims[is_fitted], self.exposure.values[is_fitted], bool(self.exposure.weights)
        )
        for column, whole_column in zip(columns, whole_columns, strict=True):
            if column.level_count <= 1 < whole_column.level_count:
                variables.reasons[column] = "it is the same in every row that is fitted"
            elif column not in variables.reasons and self._differs_on_reversals(whole_column):
                variables.reasons[column] = "it differs between a reversal and the row that it reverses"
        # Neither the amount nor the key of the join may be a rating variable. Only the key's reason is ever shown.
        excluded_names = {column.name for column in self.role_columns}
        if self.claims_file:
            excluded_names.add(self.claims_file.join.rule.policy_number.policy_column.name)
        for column in columns:
            if column.name in excluded_names:
                variables.reasons[column] = "the key that joins the claims file"
        variables.reasons |= find_columns_past_limits(variables.rating_variables, variables.claims, variables.exposure)
        return variables

    def _differs_on_reversals(self, column: FileColumn) -> bool:
        return self.exposure.has_reversals and differs_on_reversals(column, self.reversal_policy, self.exposure.values)

    def _find_policy_column(self, claims_are_inferred: bool) -> FileColumn | None:
        """Return the column of policy numbers if policies have several rows, or else None.

        If a policy repeats only on rows with a claim, the file is probably policies joined to claims, which overstates
        the exposure. That is an error, unless the user has named the column of claim counts or a claims file.
        """
        if self.reversal_policy:
            return next(column for column in self.variables.columns if column.name == self.reversal_policy.name)
        repeating_column = find_column_repeated_by_claims(self.variables.columns, self.variables.claims)
        if repeating_column and claims_are_inferred:
            raise RatefitError(
                f"{self.book.name}: {quoted(repeating_column.name)} repeats only on rows with a claim, as when "
                "policies are joined to claims. Exposure would be counted again for each claim, and the rates would "
                "be too low.\nGive one row for each policy and period, with its number of claims. To draft for the "
                f"file as it is, name the count: {argument('claims', self.claims.name)}."
            )
        if repeating_column:
            return repeating_column
        return self.variables.panel.policy if self.variables.panel else None

    def _list_left_out(self) -> dict[str, str]:
        """Return the reason for each column that has no role and is not a rating variable, in file order."""
        role_names = {column.name for column in self.role_columns}
        reasons = self.variables.reasons
        left_out = {
            column.name: reasons[column]
            for column in self.variables.columns
            if column in reasons and column.name not in role_names
        }
        return left_out | dict.fromkeys(self.book.unusable_names, "its name is duplicated, or is not in every file")
