"""The report and the workbook of a saved run."""

from pathlib import Path

import pandas as pd

from ratefit.analysis.actual_expected import actual_expected
from ratefit.analysis.diagnostics import diagnose
from ratefit.api.rating import SCALE_TABLES
from ratefit.api.reading import job_of
from ratefit.api.results import TABLES, Results
from ratefit.pricing.bonus_malus import bonus_malus_table, cells_warning, choose_classes
from ratefit.pricing.choice import by_aic, serving, why_not, with_likelihood
from ratefit.pricing.scale import Scale
from ratefit.pricing.tariff import Tariff
from ratefit.report.exhibits import Exhibits
from ratefit.report.page import render
from ratefit.report.workbook import workbook


def report(results: Results, name: str | None) -> Path:
    assert results.folder is not None
    (tariff,) = serving(results.tariffs, [name] if name else [])
    with_likelihood(results.tariffs, [tariff.name])
    tariffs = by_aic(with_likelihood(results.tariffs, []).values())
    with job_of(results) as job:
        views = actual_expected(tariff, job.variables, job.dataset)
        diagnosis = diagnose([each.model for each in tariffs], job.dataset, job.config.seed)

    others = [each for each in tariffs if each is not tariff and each.model.family.parameters]
    rated = [each for each in (tariff, *others) if not why_not(each.model, risk_level=True)]
    grids = [_bonus_malus(results, each) for each in rated]
    validation = results.stored("validation")
    ladder = [table for name in SCALE_TABLES if (table := results.stored(name)) is not None]
    warnings = [*results.record["warnings"], *(cells_warning(each.model) for each in rated)]
    warnings += [] if validation is None else [validation["note"].iloc[0]]
    exhibits = Exhibits(
        title=_title(results.folder.resolve().name, results.record["data"]["files"][0]["file"]),
        record=results.record,
        tariff=tariff,
        tables={table: results.table(table) for table in TABLES},
        actual_expected=views,
        diagnosis=diagnosis,
        bonus_malus=pd.concat(grids, ignore_index=True) if grids else None,
        validation=validation,
        scale=Scale(*ladder) if len(ladder) == len(SCALE_TABLES) else None,
        warnings=list(dict.fromkeys(filter(None, warnings))),
    )
    results.add({"report.html": render(exhibits), "tariff.xlsx": workbook(exhibits)})
    return results.folder / "report.html"


def _title(folder: str, data: str) -> str:
    """The run's name, unless that is only the one that `init` gives every config."""
    return Path(data).name.partition(".")[0] if folder == "config" else folder


def _bonus_malus(results: Results, tariff: Tariff) -> pd.DataFrame:
    columns = results.class_columns
    return bonus_malus_table(
        tariff, choose_classes(tariff, *columns.read(tariff, results.table("premiums")), {}), 5, 4, columns
    )
