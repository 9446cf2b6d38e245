"""This module drafts a first config for a data file, and tests the draft by reading the file with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.config.load import read_config
from ratefit.config.yaml_text import parse_yaml
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import read_training
from ratefit.drafting.arguments import NamedColumns
from ratefit.drafting.choices import DraftChoices
from ratefit.drafting.roles.exposure import MAX_MEDIAN_POLICY_YEARS
from ratefit.drafting.variables.review import impossible_value_notices, protected_variable_notices
from ratefit.drafting.writing import config_yaml, role_lines, summary_lines
from ratefit.errors import RatefitError, advised_keys, counted, listed, quoted
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice
from ratefit.rate_level.estimate import with_projection
from ratefit.wording import argument

_MAX_DISCARDED_SHARE = 0.2
_MAX_DOUBTS_LISTED = 8


class Draft:
    """A drafted config with which the file can be read.

    Attributes:
        notices: The notices about the draft's own choices, followed by those from reading the file with it.
    """

    def __init__(self, spec: DataSpec, named: NamedColumns, claims_spec: DataSpec | None = None) -> None:
        self._choices = DraftChoices(spec, claims_spec, named)
        self.notices = [*_check_discarded_parts(self._choices, named), *_check_choices(self._choices)]
        reading_notices = self._read_with_draft()
        self.notices += [*_check_variables(self._choices), *self._choices.rate_level.notices(), *reading_notices]

    @property
    def summary(self) -> list[str]:
        """The main choices and their reasons, as lines for the terminal."""
        return summary_lines(self._choices)

    @property
    def role_summary(self) -> list[str]:
        """Those lines of `summary` that say how the claims and the exposure are read."""
        return role_lines(self._choices)

    def to_yaml(self) -> str:
        return config_yaml(self._choices)

    def _read_with_draft(self) -> list[Notice]:
        """Read the file as `fit` would, and return the notices.

        After an error, the draft is changed and tried again. An error that no change can avoid is raised.
        """
        while True:
            try:
                config = read_config(parse_yaml(self.to_yaml(), "the draft").tree)
                with read_training(config, DataOverrides()) as training:
                    try:
                        return with_projection(training).notices
                    except RatefitError as error:
                        self._choices.give_up_rate_level(error)
            except RatefitError as error:
                if self._choices.work_around(error):
                    continue
                needs_config_key = "`" in str(error) and not advised_keys(error)  # A reading key has an option too.
                if needs_config_key:
                    raise RatefitError(
                        f"{error}\nNo draft was written. To use such a key, write the config by hand."
                    ) from error
                raise


def _check_choices(choices: DraftChoices) -> Iterator[Notice]:
    """Yield notices about the claim amount and the exposure of a draft, which the user should check."""
    if choices.claims_file:
        yield from choices.claims_file.notices()
    if choices.amount.reason and not choices.amount.columns:
        yield notice(
            "draft-without-cost",
            f"The draft has no claim amounts: {choices.amount.reason}. Correct the file, or name the column with "
            f"{argument('amount')}.",
        )
    exposure = choices.exposure
    should_be_policy_years = (
        exposure.unit is None and not exposure.is_activity and not choices.variables.are_tariff_cells
    )
    if should_be_policy_years and np.median(choices.variables.exposure) > MAX_MEDIAN_POLICY_YEARS:
        yield notice(
            "large-exposure",
            f"The exposure {quoted(exposure.argument_text)} is large for one policy, and rates will be per unit of it. "
            "If it is a duration in a unit other than years, set `exposure_per_year`.",
        )
    if exposure.until is not None and not choices.rate_level.develops:
        yield notice(
            "cover-cut-off",
            f"Cover with no end date is cut off at {iso_date(exposure.until)}, which is only a guess at the date of "
            "the extract. Set `until` to the true date.",
        )
    if exposure.trimmed_rows:
        names = listed([quoted(column.name) for column in exposure.risk_columns])
        yield notice(
            "overlaps-trimmed",
            f"{counted(exposure.trimmed_rows, 'row')} overlap the next row with the same {names}, and look like "
            "mid-term changes, so the draft stops each where the next starts. If they are separate risks, set "
            "`overlaps: keep`.",
        )


def _check_variables(choices: DraftChoices) -> Iterator[Notice]:
    """Yield notices about the columns that are doubtful, often protected, or have impossible values."""
    variables = choices.variables
    role_names = {column.name for column in choices.role_columns}
    doubtful = {column: doubt for column, doubt in variables.doubts.items() if column.name not in role_names}
    if doubtful:
        descriptions = [
            f"{quoted(column.name)} ({'left out' if column in variables.reasons else 'kept'}: {doubt})"
            for column, doubt in doubtful.items()
        ]
        yield notice(
            "doubtful-columns",
            "These columns may be rating variables, but they may instead be premiums or be known only after a claim: "
            f"{listed(descriptions, _MAX_DOUBTS_LISTED)}. Keep only the true rating variables in the terms.",
        )
    yield from protected_variable_notices(variables.rating_variables)
    yield from impossible_value_notices(variables.columns)


class _DiscardedPart(NamedTuple):
    """A part of the book that a draft would discard, with the argument by which a user confirms the cause."""

    share: float
    description: str
    argument_name: str


def _check_discarded_parts(choices: DraftChoices, named: NamedColumns) -> Iterator[Notice]:
    """Raise if the draft would discard much of the book, or only yield a notice if the user chose the cause."""
    for share, description, argument_name in _find_discarded_parts(choices):
        if share <= _MAX_DISCARDED_SHARE:
            continue
        finding = f"would discard {share:.0%} of {description}"
        if not getattr(named, argument_name):
            raise RatefitError(
                f"{choices.book.name}: the draft {finding}, so a column may have the wrong role.\nName the right "
                f"column with {argument(argument_name)}. To go ahead anyway, name the same one."
            )
        yield notice("draft-discards-much", f"The draft {finding}. Correct the files if that is not what you want.")


def _find_discarded_parts(choices: DraftChoices) -> Iterator[_DiscardedPart]:
    """Yield the share of the claims, or of the exposure, that each of the draft's choices leaves out."""
    rows, exposure = choices.rows, choices.exposure
    claims = rows.claims.clip(min=0)
    has_no_exposure = rows.is_left_out & ~(exposure.values > 0)
    yield _DiscardedPart(
        claims[has_no_exposure].sum() / claims.sum(),
        f"the claims, which have no exposure in {quoted(exposure.argument_text)}",
        "exposure",
    )
    earned = np.nan_to_num(exposure.values).clip(min=0)
    if claims_file := choices.claims_file:
        yield _DiscardedPart(
            claims_file.unmatched_share, f"the claims, which find no policy when {choices.claims_reason}", "match"
        )
        yield _DiscardedPart(
            claims_file.excluded_share, "the claims, which have no amount or no date of loss", "amount"
        )
        if max(claims_file.unmatched_share, claims_file.excluded_share) <= _MAX_DISCARDED_SHARE:
            yield _DiscardedPart(
                claims_file.lost_share, "the claims, which have no policy, no amount or no date", "amount"
            )
    else:
        description = f"the exposure, which has no claim count in {quoted(choices.claims.name)}"
        yield _DiscardedPart(earned[rows.is_left_out].sum() / earned.sum(), description, "claims")
