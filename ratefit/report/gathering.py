"""The order of a report's work on the records, so that they are read as seldom as may be."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

from ratefit.analysis.evidence import held_out
from ratefit.data.tags import Tag
from ratefit.errors import ClusterFault, RatefitError
from ratefit.messages import log
from ratefit.report.dossier import Dossier
from ratefit.report.exhibits import Exhibits
from ratefit.report.page import fitted_parts
from ratefit.store.corrections import corrected
from ratefit.store.results import Results


def gathered(stored: Results, folder: Path, names: Sequence[str], folds: int) -> Dossier:
    results = corrected(stored)
    read = cache(partial(results.provenance.training, tag=Tag() if folds else None))
    exhibits = Exhibits(results, folder, names, read)
    dossier = Dossier(stored, {"": exhibits}, fitted_parts(exhibits))
    if not folds:
        return dossier
    try:
        # A fold learns its own steps and levels, from values that those records no longer have.
        if any(each.model.learned_its_shape for each in (*results.tariffs.values(), *results.severities.values())):
            read = cache(partial(results.provenance.training, reopened=True, tag=Tag()))
        foreseen = held_out(exhibits.tariff, read(), folds)
        del read
        dossier.weigh([foreseen], folds)
    except ClusterFault:
        raise
    except RatefitError as error:
        dossier.no_evidence = str(error).replace("\n", " ")
        log.warning("The report has no evidence from folds. %s", dossier.no_evidence)
    return dossier
