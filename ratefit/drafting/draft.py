"""This module drafts a first config for a data file, and tests the draft by reading the file with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.config.load import read_config
from ratefit.config.yaml_text import parse_yaml
from ratefit.data.columns.hints import Hint
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import read_training
from ratefit.drafting.choices import DraftChoices
from ratefit.drafting.roles.exposure import MAX_MEDIAN_POLICY_YEARS
from ratefit.drafting.writing import config_yaml, summary_lines
from ratefit.errors import RatefitError, counted, quoted
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, notice
from ratefit.wording import argument


class NamedColumns(NamedTuple):
    """The columns that the user named in the arguments of `init`. Those that are None are inferred."""

    claims: str | None = None
    exposure: str | None = None
    amount: str | None = None


class Draft:
    """A drafted config with which the file can be read.

    Attributes:
        notices: The notices about the draft's own choices, followed by those from reading the file with it.
    """

    def __init__(self, spec: DataSpec, named: NamedColumns, claims_spec: DataSpec | None = None) -> None:
        self._choices = DraftChoices(spec, claims_spec, named.claims, named.exposure, named.amount)
        self.notices = list(_check_choices(self._choices))
        self.notices += self._read_with_draft()

    @property
    def summary(self) -> list[str]:
        """The main choices and their reasons, as lines for the terminal."""
        return summary_lines(self._choices)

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
                    return training.notices
            except RatefitError as error:
                if not self._choices.work_around(error):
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
    should_be_policy_years = exposure.unit is None and not choices.variables.are_tariff_cells
    if should_be_policy_years and np.median(choices.variables.exposure) > MAX_MEDIAN_POLICY_YEARS:
        yield notice(
            "large-exposure",
            f"The exposure {quoted(exposure.argument_text)} is large for one policy, and rates will be per unit of it. "
            "If it is a duration in a unit other than years, set `exposure_per_year`.",
        )
    if exposure.until is not None:
        yield notice(
            "cover-cut-off",
            f"Cover with no end date is cut off at {iso_date(exposure.until)}, the latest date in the file. "
            "Set `until` to the date of the extract.",
        )
    if exposure.is_from_dates:
        yield from _check_for_early_ends(choices)


def _check_for_early_ends(choices: DraftChoices) -> Iterator[Notice]:
    """Yield a notice for each further date, such as a date of cancellation, that falls within the period of cover."""
    start, end = choices.exposure.columns
    for column in choices.book.columns:
        if column.kind != "date" or not column.has_hint(Hint.LATER) or column in choices.role_columns:
            continue
        if row_count := int(((column.values >= start.values) & (column.values < end.values)).sum()):
            yield notice(
                "cover-may-end-early",
                f"{quoted(column.name)} falls within the period of cover in {counted(row_count, 'row')}. If the cover "
                "ended on that date, the exposure is too long. Give a column with the true end date.",
            )
