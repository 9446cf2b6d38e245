"""Which of a run's models can serve a job, and telling the user which did."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.glm.result import FitStatus, FittedModel
from ratefit.messages import log
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.wording import argument

TariffsByName = Mapping[str, FittedTariff]


def sort_by_aic(tariffs: Iterable[FittedTariff]) -> list[FittedTariff]:
    return sorted(tariffs, key=lambda tariff: tariff.model.aic_order)


def unusable_reason(model: FittedModel, risk_level: bool = False) -> str | None:
    """Why a model cannot price, or cannot rate experience if `risk_level` is asked for."""
    if model.status == FitStatus.FAILED:
        return "its fit failed"
    if not model.can_price:
        return "its mean does not exist"
    if risk_level and not model.family.law and model.family.name != "poisson":
        return f"{model.family.name} has no lasting risk level to learn from claims"
    if risk_level and model.family.law and not model.family.law.is_loaded:
        return "its mixing law is your own: open the run in Python with ratefit.load(folder, families=[...])"
    return None


def usable_tariffs(tariffs: TariffsByName, names: Sequence[str], risk_level: bool = False) -> list[FittedTariff]:
    """Those named, or else all that can serve, best first."""
    reasons = {name: unusable_reason(tariff.model, risk_level) for name, tariff in tariffs.items()}
    able, mixed = [name for name in tariffs if not reasons[name]], "Fit a family such as nbi, pig, piga or pln."
    for name in names:
        if reasons[check_model_name(name, tariffs)]:
            advice = f"Choose from: {listed(able)}." if able else mixed
            raise RatefitError(f"Model {quoted(name)} cannot serve here: {reasons[name]}.\n{advice}")
    if not able:
        each = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
        advice = mixed if risk_level else "See the warnings of the fit."
        raise RatefitError(f"No model of this run can serve here ({each}).\n{advice}")
    return [tariffs[name] for name in dict.fromkeys(names)] or sort_by_aic(tariffs[name] for name in able)


class TariffSelection(NamedTuple):
    tariff: FittedTariff
    reason: str
    notices: list[Notice]  # of the models passed over


def select_tariff(tariffs: TariffsByName, declared: str | None, risk_level: bool = False) -> TariffSelection:
    """The model that prices: the config's `tariff`, or else the best by AIC among those with a sane level."""
    if declared:
        if reason := unusable_reason(tariffs[declared].model, risk_level):
            raise RatefitError(
                f"The config's `tariff`, {quoted(declared)}, cannot serve here: {reason}.\n"
                f"Choose another with {argument('model')}, or change `tariff`."
            )
        return TariffSelection(tariffs[declared], ", the config's `tariff`", [])
    able = usable_tariffs(tariffs, (), risk_level)
    sane = [tariff for tariff in able if tariff.has_acceptable_balance]
    chosen = sane[0] if sane else min(able, key=lambda tariff: abs(np.log(tariff.model.balance)))
    notices = [
        notice(
            "model-passed-over",
            f"Passed over: {each.name}, as it expects {each.model.balance:.4g} times the actual "
            f"{each.model.component.words.response}.",
        )
        for each in takewhile(lambda each: each is not chosen, able)
    ]
    if len(tariffs) == 1:
        return TariffSelection(chosen, "", [])
    if not sane:
        notices.append(
            notice(
                "no-sane-model", f"No model that can serve has a sane level. {chosen.name} is only the least far out."
            )
        )
    ranked = sane and chosen.model.statistics.ranked
    return TariffSelection(chosen, ", the best by AIC that can serve" if ranked else "", notices)


def select_tariff_or_fallback(tariffs: TariffsByName, declared: str | None) -> FittedTariff:
    """The tariff that prices; or if none can, one whose prices are empty."""
    try:
        return select_tariff(tariffs, declared).tariff
    except RatefitError:
        return tariffs[declared or next(iter(tariffs))]


def select_and_log_tariffs(
    tariffs: TariffsByName, names: Sequence[str], declared: str | None, risk_level: bool = False
) -> list[FittedTariff]:
    """Those named, or else the one that prices. Says which, and repeats their warnings."""
    if names:
        chosen = usable_tariffs(tariffs, names, risk_level)
    else:
        tariff, reason, passed_over = select_tariff(tariffs, declared, risk_level)
        warn(passed_over)
        severity = f" Its severity is {tariff.cost.severity.name}." if tariff.cost else ""
        log.info("Using model %s%s.%s", tariff.name, reason, severity)
        chosen = [tariff]
    warn(model_notices(model for tariff in chosen for model in tariff.models))
    return chosen


def check_premiums(tariffs: Iterable[FittedTariff]) -> None:
    for severity in (tariff.cost.severity.model for tariff in tariffs if tariff.cost):
        if reason := unusable_reason(severity):
            raise RatefitError(
                f"There are no premiums, as the severity model {quoted(severity.name)} cannot price: "
                f"{reason}.\nSet a `cap` under `severity`, or use another family."
            )


def tariffs_with_likelihood(tariffs: TariffsByName, names: Sequence[str]) -> dict[str, FittedTariff]:
    """Of those named, or else of all, the ones whose probabilities can be worked out."""
    chosen = {name: tariffs[check_model_name(name, tariffs)] for name in names or tariffs}
    for name, tariff in list(chosen.items()):
        law = tariff.model.family.law
        if (failed := tariff.model.status == FitStatus.FAILED) or (law and not law.is_loaded):
            reason = "its fit failed" if failed else "its mixing law is your own"
            if names:
                raise RatefitError(f"Model {quoted(name)} cannot serve here: {reason}.")
            warn_of("model-left-out", f"Left out: {chosen.pop(name).name}, as {reason}.")
    if not chosen:
        raise RatefitError("No model of this run can serve here. See the warnings of the fit.")
    return chosen


def unusable_model_notices(tariffs: TariffsByName, risk_level: bool = False) -> list[Notice]:
    return [
        notice("model-left-out", f"Left out: {n}, as {why}.")
        for n, each in tariffs.items()
        if (why := unusable_reason(each.model, risk_level))
    ]


def check_model_name(name: str, models: Collection[str], owner: str = "run") -> str:
    if name not in models:
        raise RatefitError(f"The {owner} has no model {quoted(name)}. {suggest_name(name, models)}")
    return name


def model_notices(models: Iterable[FittedModel]) -> list[Notice]:
    """Return the notices of each model. Models that have the same one share a message, which names them all."""
    names: dict[Notice, dict[str, None]] = {}
    for model in models:
        for each in model.notices:
            names.setdefault(each, {})[model.name] = None
    return [each.for_model(name, list(sharing)) for each, sharing in names.items() for name in sharing]
