"""The report and the workbook of a saved run."""

from pathlib import Path

import pandas as pd

from ratefit.analysis.actual_expected import actual_expected
from ratefit.analysis.diagnostics import diagnose
from ratefit.api.rating import SCALE_TABLES
from ratefit.api.reading import job_of, usable
from ratefit.api.results import TABLES, Results
from ratefit.engine.fitted_model import FittedModel
from ratefit.pricing.bonus_malus import bonus_malus_table, cells_warning, choose_classes
from ratefit.pricing.scale import Scale
from ratefit.pricing.tariff import by_aic, why_not
from ratefit.report.exhibits import Exhibits
from ratefit.report.page import render
from ratefit.report.workbook import workbook


def report(results: Results, name: str | None) -> Path:
    assert results.folder is not None
    (model,) = results.serving([name] if name else [])
    usable(results, [model.name])
    models = by_aic([results.models[each] for each in usable(results, [])])
    with job_of(results) as job:
        views = actual_expected(model, job.variables, job.dataset)
        diagnosis = diagnose(models, job.dataset, job.config.seed)

    others = [each for each in models if each is not model and each.family.parameters]
    rated = [each for each in (model, *others) if not why_not(each, risk_level=True)]
    grids = [_bonus_malus(results, each) for each in rated]
    validation = results.stored("validation")
    ladder = [table for name in SCALE_TABLES if (table := results.stored(name)) is not None]
    warnings = [*results.record["warnings"], *map(cells_warning, rated)]
    warnings += [] if validation is None else [validation["note"].iloc[0]]
    exhibits = Exhibits(
        title=_title(results.folder.resolve().name, results.record["data"]["files"][0]["file"]),
        record=results.record,
        model=model,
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


def _bonus_malus(results: Results, model: FittedModel) -> pd.DataFrame:
    columns = results.class_columns
    return bonus_malus_table(
        model, choose_classes(model, *columns.read(model, results.table("premiums")), {}), 5, 4, columns
    )
