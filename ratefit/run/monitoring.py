"""Monitor a run, an export or a tariff file on the policies and the claims of a new period, and save the results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.monitoring.monitor import WHOLE_BOOK, FittedBook, Monitoring, monitor_book
from ratefit.config.load import read_config
from ratefit.config.yaml_text import parse_yaml
from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import parse_conditions
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.datasets.run_record import NoticeRecord
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput, data_path
from ratefit.drafting.arguments import NamedColumns
from ratefit.errors import ClusterFault, RatefitError, listed, quoted
from ratefit.io.spec import DataSpec
from ratefit.messages import log, prefix_messages
from ratefit.notices import Notice, notice, recorded_notices, warn, warn_of
from ratefit.parallel.context import job_executor
from ratefit.report.html.monitor import render_monitor_page
from ratefit.run.plans import select_plan
from ratefit.run.sources import NewData, fitted_book, scoring_source
from ratefit.store.atomic import atomic_write
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.results import RunResults
from ratefit.store.tables import csv_bytes, json_bytes, to_strict_json
from ratefit.tariff.fitted import FittedPlan
from ratefit.wording import argument

_MAX_MARGIN = 1.0
_MAX_LOSS_RATIO = 2.0


class MonitorOptions(NamedTuple):
    """What a caller asks of monitoring. `columns` and `where` replace those of the fit."""

    by: Sequence[str]
    fail_over: float | None
    loss_ratio: float | None
    where: Sequence[str]
    columns: NamedColumns


def monitor_run(
    results: RunResults, model: str | None, data: DataInput, new_data: NewData, options: MonitorOptions
) -> Monitoring:
    """Return the A/E of a tariff on new data by every rating variable, with its alarms and its drift."""
    tariff = select_plan(results, model)
    _check_options(options, tariff)
    with recorded_notices() as notices:
        try:
            source = _new_book(data, scoring_source(results, new_data), tariff, options)
        except RatefitError as error:
            if new_data.claims_file is None and results.stored_record and results.provenance.claims:
                raise RatefitError(
                    f"{error}\nThe fit's own claims were used. Give new ones with {argument('claims_file')}."
                ) from None
            raise
        fitted = _fitted_book(results, tariff)
        monitoring = monitor_book(source, tariff, fitted, options.by, options.fail_over, options.loss_ratio)
        warn(_alarm_notices(monitoring, tariff))
    monitoring.summary = to_strict_json(
        monitoring.summary | {"notices": [NoticeRecord.from_notice(item).to_document() for item in notices]}
    )
    return monitoring


def save_monitoring(monitoring: Monitoring, results: RunResults, output: Path | None) -> None:
    """Write the three files into `output`, or else into the run folder, or else into the working directory."""
    tables = {name: getattr(monitoring, name).to_dict("records") for name in ("alarms", "mix")}
    files = {
        "monitor.csv": csv_bytes(monitoring),
        "monitor.json": json_bytes(
            {"format_version": FORMAT_VERSION, "ok": monitoring.ok, **monitoring.summary, **tables}
        ),
        "monitor.html": render_monitor_page(monitoring),
    }
    monitoring.folder = folder = output or results.folder or Path()
    if results.folder and folder.resolve() == results.folder.resolve():
        results.add_files(files)
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with atomic_write(folder / name) as temporary:
                temporary.write_bytes(content)
    except OSError as error:
        raise RatefitError(
            f"{folder} cannot be written to: {error.strerror}. Choose another {argument('output')}."
        ) from None


def _check_options(options: MonitorOptions, tariff: FittedPlan) -> None:
    if options.fail_over is not None and not 0 <= options.fail_over <= _MAX_MARGIN:
        raise RatefitError(f"{argument('fail_over')} is a share from 0 to {_MAX_MARGIN:g}. For 10%, give 0.1.")
    if options.loss_ratio is None:
        return
    if tariff.plan.is_from_fit:
        raise RatefitError(
            f"{argument('loss_ratio')} is for a simple tariff file. A run or an export has pure premiums."
        )
    if not 0 < options.loss_ratio <= _MAX_LOSS_RATIO:
        raise RatefitError(
            f"{argument('loss_ratio')} is a share above 0, up to {_MAX_LOSS_RATIO:g}. For 65%, give 0.65."
        )


def _new_book(data: DataInput, source: ScoringSource, tariff: FittedPlan, options: MonitorOptions) -> PortfolioSource:
    """Return the source of the new policies with each peril's claims, once they have passed the checks of a fit."""
    roles = tariff.plan.adjusted.map(lambda rates: rates.roles)
    if not tariff.plan.is_from_fit:
        roles = ByPeril.from_unsplit_book(_inferred_roles(data, source, options.columns))
    else:
        roles = roles.map(lambda peril_roles: _with_named_columns(peril_roles, options.columns))
    if options.where:
        conditions = tuple(condition.text for condition in parse_conditions(argument("where"), options.where))
        roles = roles.map(lambda peril_roles: replace(peril_roles, where=conditions))
    source = _with_valuation_date(source, roles.first)
    extract = source.open_extract(data, ReadPlan(roles.first, tariff.plan.adjusted.first.rating_variables))

    plans = {}
    with job_executor() as executor:
        for peril, peril_roles in roles.items():
            if peril_roles.policy and not peril_roles.trims_overlaps and not extract.has_column(peril_roles.policy):
                peril_roles = replace(peril_roles, policy=None)
            with prefix_messages(peril if roles.is_split else None):
                _, plans[peril] = source.read_with_plan(ReadPlan(peril_roles, {}), extract, executor.load)
    return PortfolioSource.from_peril_plans(extract, roles.with_members(plans))


def _with_named_columns(roles: ColumnRoles, named: NamedColumns) -> ColumnRoles:
    if named.claims and roles.join:
        raise RatefitError(
            f"This tariff takes its claims from a file of their own. Give {argument('claims_file')}, and not "
            f"{argument('claims')}."
        )
    if (
        named.exposure
        and isinstance(roles.exposure, CoverPeriod)
        and (roles.timing or (roles.join and roles.join.date))
    ):
        raise RatefitError(
            f"This tariff places its claims by the dates of cover, so {argument('exposure')} cannot replace those. "
            f"Give the file the columns {listed(list(map(quoted, roles.exposure_columns)))}."
        )
    roles = replace(roles, claims=named.claims or roles.claims, exposure=named.exposure or roles.exposure)
    return replace(roles, amount=(named.amount,), subtracted=()) if named.amount else roles


def _inferred_roles(data: DataInput, source: ScoringSource, named: NamedColumns) -> ColumnRoles:
    """Return the roles of the columns as `init` would draft them, for a tariff that says nothing of them."""
    from ratefit.drafting.draft import Draft

    if isinstance(data, pd.DataFrame) or isinstance(source.claims, pd.DataFrame):
        if not (named.claims and named.exposure) or source.claims is not None:
            raise RatefitError(
                "A tariff file does not say which columns hold the claims and the exposure. Name them with "
                f"{argument('claims')}, {argument('exposure')} and {argument('amount')}, or give paths to infer them "
                "from."
            )
        return _with_named_columns(ColumnRoles(""), named)
    claims_spec = None if source.claims is None else DataSpec(data_path(source.claims))
    draft = Draft(replace(source.options, path=data_path(data)), named, claims_spec)
    log.info("%s", "\n".join(draft.role_summary))
    return replace(read_config(parse_yaml(draft.to_yaml(), "the draft").tree).roles, timing=None)


def _with_valuation_date(source: ScoringSource, roles: ColumnRoles) -> ScoringSource:
    """Return the source with the latest date of loss as its date, unless the caller's or the fit's date serves."""
    fitted_date = roles.as_of or roles.until
    if source.as_of or not (fitted_date or isinstance(roles.exposure, CoverPeriod)):
        return source
    last_loss = source.last_loss_date(roles)
    if last_loss is None or (fitted_date and last_loss <= fitted_date):
        if fitted_date and not roles.as_of:  # Reading the claims warns of that date.
            warn_of(
                "as-of-assumed",
                f"Cover is cut off at {fitted_date}, as in the fit. Give a later date with {argument('as_of')}.",
            )
        return source
    warn_of(
        "as-of-assumed",
        f"The new claims are taken as they stood on {last_loss}, their latest date of loss. If they were extracted at "
        f"another date, give it with {argument('as_of')}.",
    )
    return source._replace(as_of=last_loss)


def _fitted_book(results: RunResults, tariff: FittedPlan) -> FittedBook:
    """Return the fitted records, or if they have moved or changed, the exposures that the run's tables have."""
    if results.stored_record is None:
        return FittedBook(volume=results.fitted_volume)
    try:
        return FittedBook(fitted_book(results), results.fitted_volume)
    except ClusterFault:
        raise
    except RatefitError as error:
        reason = str(error).splitlines()[0]
    warn_of(
        "fitted-book-unread",
        "The fitted Gini is left out, and so is the fitted mix of any curve, as the fit's records cannot be read. "
        f"{reason}",
    )
    exposure: dict[str, pd.Series[float]] = {}
    for name, peril in results.perils.items():
        table = peril.table("relativities")
        for term, rows in table[table["model"] == tariff.tariffs[name].name].groupby("term"):
            exposure.setdefault(str(term), rows.drop_duplicates("level").set_index("level")["exposure"])
    return FittedBook(None, results.fitted_volume, exposure)


def _alarm_notices(monitoring: Monitoring, tariff: FittedPlan) -> Iterator[Notice]:
    """Yield a notice for each cause of the alarms that may be other than a change in the claims."""
    alarms = monitoring.alarms
    if len(alarms) and any(peril.selected for peril in tariff.tariffs.values()):
        yield notice(
            "alarms-at-selected-rates",
            "The A/E is at the selected rates, so an alarm may come from a selection and not from any change in the "
            f"claims. To tell which, monitor the model's own rates with {argument('indicated')}.",
        )
    is_low = (alarms["variable"] == WHOLE_BOOK) & (alarms["ratio"] < 1)
    if not is_low.any():
        return
    is_simple_file = not tariff.plan.is_from_fit
    if is_simple_file and monitoring.summary["measure"] == "cost" and not monitoring.summary["loss_ratio"]:
        yield notice(
            "premium-may-be-gross",
            "The cost is well below the tariff's premiums, which are all taken as meant for claims. If they include "
            f"expenses and profit, give the permissible loss ratio with {argument('loss_ratio')}.",
        )
    if not monitoring.summary["is_developed"]:
        yield notice(
            "claims-may-be-immature",
            "The whole book is below what is expected, and its claims are taken as fully developed. If they are "
            "recent, that may be why. A run that was fitted with `development` allows for it, given "
            f"{argument('as_of')}.",
        )
