"""Work out a rate indication: from a config alone for `indicate`, or on the basis of a fitted run for its report."""

from ratefit.config.spec import Config
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.perils import for_each_peril
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.notices import Notice
from ratefit.parallel.context import job_executor
from ratefit.rate_level.estimate import with_projection
from ratefit.rate_level.indication.indicate import PerilSource, RateIndication, indicate
from ratefit.run.selection import open_current_tariff
from ratefit.selected_rates.reconcile import reconcile_current_tariff
from ratefit.store.results import RunResults


def indicate_config(config: Config, overrides: DataOverrides) -> tuple[TrainingData, RateIndication]:
    """Read a config's records, develop and trend them, and return them with their indication. No model is fitted."""
    notices: list[Notice] = []

    def project(training: TrainingData) -> PerilSource:
        training = with_projection(training)
        notices.extend(
            item.for_peril(training.config.roles.peril) for item in training.notices if item not in book.notices
        )
        return PerilSource(training.config, training.plan)

    current = open_current_tariff(config)
    with job_executor() as executor:
        book = DataSources(config, overrides).read(executor.load)
        if current:
            notices += reconcile_current_tariff(current, book.config, book.plan, book.extract)[1]
        if config.peril_config:
            perils = ByPeril(for_each_peril(book, overrides, executor.load, project))
        else:
            perils = ByPeril.from_unsplit_book(project(book))
        indication = indicate(book.config, perils, book.extract, current)
    return book, indication._replace(notices=[*book.notices, *notices, *indication.notices])


def indicate_run(results: RunResults) -> RateIndication | None:
    """Return the indication under a run's own development and trends, or None if its config has no `indication`."""
    if results.record.peril or not all("indication" in peril.record.config for peril in results.perils.values()):
        return None
    perils = {}
    for name, peril in results.perils.items():
        sources = peril.provenance.open_sources()
        perils[name] = PerilSource(sources.config, sources.plan(peril.provenance.terms))
    if results.perils.is_split:
        sources = results.provenance.open_sources()
    return indicate(sources.config, results.perils.with_members(perils), sources.extract, results.current_tariff)
