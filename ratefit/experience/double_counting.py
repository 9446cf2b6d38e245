"""Detects rating variables that already charge for past claims, which experience rating would charge for again."""

from ratefit.data.columns.hints import is_made_of_past_claims
from ratefit.errors import listed, quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff


def double_counting_notice(tariff: FittedTariff) -> Notice | None:
    """Return a notice if a rating variable or an offset seems to be made from past claims.

    Only the names of variables and columns are examined, since a fit cannot tell where a column came from.
    """
    names_by_variable = {name: [name, term.column] for name, term in tariff.rating_variables.items()}
    names_by_variable |= {name: [name] for name in tariff.offsets}
    suspects = [
        quoted(variable) for variable, names in names_by_variable.items() if any(map(is_made_of_past_claims, names))
    ]
    if not suspects:
        return None
    verb = "seems" if len(suspects) == 1 else "seem"
    return notice(
        "claims-charged-twice",
        f"{listed(suspects)} {verb} to charge for past claims already, so experience rating on top of this tariff "
        "would charge for them twice. Use one or the other.",
    )
