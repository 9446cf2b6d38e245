"""This module decides which of a run's models a command can use, selects the one that prices, and tells the user.

Wherever a function takes `risk_level`, True means that the command does experience rating. A model then needs a lasting
risk level, which a mixed Poisson family has.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.glm.result import FitStatus, FittedModel
from ratefit.messages import log
from ratefit.notices import Notice, notice, warn
from ratefit.tariff.fitted import MAX_OFF_BALANCE, FittedTariff
from ratefit.values import actual_over_expected
from ratefit.wording import argument

TariffsByName = Mapping[str, FittedTariff]

_FIT_FAILED = "its fit failed"
_LAW_NOT_LOADED = "its mixing distribution is user-defined and is not loaded"
_FIT_A_MIXED_FAMILY = "Fit a family such as nbi, pig, piga or pln."
# A model with one of these notices is selected only if the config names it, or if every other has one too.
_BIAS_BY_NOTICE_CODE = {
    "severity-misses-mean": "misses the mean cost of a large segment",
    "panel-with-past-claims": "is a panel model with a variable that seems to be made from past claims",
}


class TariffSelection(NamedTuple):
    """The selected tariff, and why it was selected."""

    tariff: FittedTariff
    reason: str  # a clause to follow the model's name, with its leading comma; or empty
    notices: list[Notice]  # these name the models with a lower AIC that were not selected


def sort_by_aic(tariffs: Iterable[FittedTariff]) -> list[FittedTariff]:
    return sorted(tariffs, key=lambda tariff: tariff.model.aic_order)


def unusable_reason(model: FittedModel, risk_level: bool = False) -> str | None:
    """Return a clause that says why a model cannot price or cannot rate experience, or None if it can."""
    family = model.family
    if model.status == FitStatus.FAILED:
        return _FIT_FAILED
    if not model.can_price:
        return "its mean does not exist"
    if risk_level and not family.law and family.name != "poisson":
        return f"the {family.name} family has no lasting risk level to learn from claims"
    if risk_level and family.law and not family.law.is_loaded:
        return f"{_LAW_NOT_LOADED}. To load it, open the run in Python with `ratefit.load(folder, families=[...])`"
    return None


def known_bias(model: FittedModel) -> str | None:
    """Return a phrase that says how a model's premiums are biased, if a notice of its fit has shown that they are."""
    return next((_BIAS_BY_NOTICE_CODE[item.code] for item in model.notices if item.code in _BIAS_BY_NOTICE_CODE), None)


def usable_tariffs(tariffs: TariffsByName, names: Sequence[str], risk_level: bool = False) -> list[FittedTariff]:
    """Return the named tariffs or, without names, all the usable ones in order of AIC.

    Raise an error if a named tariff is not usable, or if none is.
    """
    reasons = {name: unusable_reason(tariff.model, risk_level) for name, tariff in tariffs.items()}
    usable_names = [name for name in tariffs if not reasons[name]]
    for name in names:
        if reason := reasons[check_model_name(name, tariffs)]:
            advice = f"Choose from: {listed(usable_names)}." if usable_names else _FIT_A_MIXED_FAMILY
            raise RatefitError(f"Model {quoted(name)} cannot be used here, because {reason}.\n{advice}")
    if not usable_names:
        all_reasons = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
        advice = _FIT_A_MIXED_FAMILY if risk_level else "See the warnings of the fit."
        raise RatefitError(f"No model of this run can be used here ({all_reasons}).\n{advice}")
    if names:
        return [tariffs[name] for name in dict.fromkeys(names)]
    return sort_by_aic(tariffs[name] for name in usable_names)


def select_tariff(tariffs: TariffsByName, declared: str | None, risk_level: bool = False) -> TariffSelection:
    """Select the model that prices.

    This is `declared`, the model that the config names under `tariff`, if there is one. Otherwise it is the usable
    model with the lowest AIC among those with an acceptable balance, and if possible with no known bias. If no balance
    is acceptable, it is the model whose A/E is nearest to 1 on the log scale.
    """
    if declared:
        if reason := unusable_reason(tariffs[declared].model, risk_level):
            raise RatefitError(
                f"The config's `tariff`, {quoted(declared)}, cannot be used here, because {reason}.\n"
                f"Choose another model with {argument('model')}, or change `tariff`."
            )
        return TariffSelection(tariffs[declared], ", the config's `tariff`", [])

    usable = usable_tariffs(tariffs, (), risk_level)
    acceptable = [tariff for tariff in usable if tariff.has_acceptable_balance]
    # Experience rating needs a panel model, and has its own notice about past claims.
    if not risk_level:
        acceptable = [tariff for tariff in acceptable if not known_bias(tariff.model)] or acceptable
    selected = acceptable[0] if acceptable else min(usable, key=lambda tariff: abs(np.log(tariff.model.balance)))
    if len(tariffs) == 1:
        return TariffSelection(selected, "", [])

    with_lower_aic = takewhile(lambda tariff: tariff is not selected, usable)
    notices = [_not_selected_notice(tariff) for tariff in with_lower_aic]
    if not acceptable:
        notices.append(
            notice(
                "no-sane-model",
                f"No usable model has an overall A/E between {1 / MAX_OFF_BALANCE:.2f} and {MAX_OFF_BALANCE:.2f}. "
                f"Model {selected.name} is selected only because its A/E is the nearest to 1.",
            )
        )
    if acceptable and selected.model.statistics.ranked:
        return TariffSelection(selected, ", which has the lowest AIC of the eligible models", notices)
    return TariffSelection(selected, "", notices)


def _not_selected_notice(tariff: FittedTariff) -> Notice:
    model = tariff.model
    reason = known_bias(model)
    if not reason or not tariff.has_acceptable_balance:
        reason = (
            f"expects {model.balance:.4g} times the actual {model.component.words.response} (an A/E of "
            f"{actual_over_expected(model.balance):.3g})"
        )
    return notice("model-passed-over", f"Model {model.name} is not selected, because it {reason}.")


def select_tariff_or_fallback(tariffs: TariffsByName, declared: str | None) -> FittedTariff:
    """Return the selected tariff. If none can price, return the declared or the first one, whose prices are empty."""
    try:
        return select_tariff(tariffs, declared).tariff
    except RatefitError:
        return tariffs[declared or next(iter(tariffs))]


def select_and_log_tariffs(
    tariffs: TariffsByName, names: Sequence[str], declared: str | None, risk_level: bool = False
) -> list[FittedTariff]:
    """Return the named tariffs or, without names, the selected one. Log the selection, and repeat fit warnings."""
    if names:
        selected = usable_tariffs(tariffs, names, risk_level)
    else:
        tariff, reason, selection_notices = select_tariff(tariffs, declared, risk_level)
        warn(selection_notices)
        severity_sentence = f" Its severity is {tariff.cost.severity.name}." if tariff.cost else ""
        log.info("Using model %s%s.%s", tariff.name, reason, severity_sentence)
        selected = [tariff]
    warn(model_notices(model for tariff in selected for model in tariff.models))
    return selected


def check_premiums(tariffs: Iterable[FittedTariff]) -> None:
    """Raise an error if the severity of any of these tariffs cannot price."""
    severity_models = (tariff.cost.severity.model for tariff in tariffs if tariff.cost)
    for model in severity_models:
        if reason := unusable_reason(model):
            raise RatefitError(
                f"There are no premiums, because the severity model {quoted(model.name)} cannot price: {reason}.\n"
                "Set a `cap` under `severity`, or use another family."
            )


def tariffs_with_likelihood(tariffs: TariffsByName, names: Sequence[str]) -> dict[str, FittedTariff]:
    """Return the named tariffs or, without names, all those whose probabilities can be computed.

    A tariff whose probabilities cannot be computed is an error if it was named, and otherwise gets a warning.
    """
    candidates = {name: tariffs[check_model_name(name, tariffs)] for name in names or tariffs}
    with_likelihood = {}
    for name, tariff in candidates.items():
        reason = _no_likelihood_reason(tariff.model)
        if not reason:
            with_likelihood[name] = tariff
        elif names:
            raise RatefitError(f"Model {quoted(name)} cannot be used here, because {reason}.")
        else:
            warn([_left_out_notice(tariff.name, reason)])
    if not with_likelihood:
        raise RatefitError("No model of this run can be used here. See the warnings of the fit.")
    return with_likelihood


def _no_likelihood_reason(model: FittedModel) -> str | None:
    if model.status == FitStatus.FAILED:
        return _FIT_FAILED
    if model.family.law and not model.family.law.is_loaded:
        return _LAW_NOT_LOADED
    return None


def unusable_model_notices(tariffs: TariffsByName, risk_level: bool = False) -> list[Notice]:
    """Return a notice for each model that is not usable, with the reason."""
    reasons = {name: unusable_reason(tariff.model, risk_level) for name, tariff in tariffs.items()}
    return [_left_out_notice(name, reason) for name, reason in reasons.items() if reason]


def _left_out_notice(name: str, reason: str) -> Notice:
    return notice("model-left-out", f"Model {name} is left out, because {reason}.")


def check_model_name(name: str, models: Collection[str], owner: str = "run") -> str:
    """Return `name`, or raise an error if it is not in `models`. The error says that `owner` lacks the model."""
    if name not in models:
        raise RatefitError(f"The {owner} has no model {quoted(name)}. {suggest_name(name, models)}")
    return name


def model_notices(models: Iterable[FittedModel]) -> list[Notice]:
    """Return the notices of each model. Models that have the same notice share a message, which names them all."""
    names_by_notice: dict[Notice, list[str]] = {}
    for model in models:
        for model_notice in model.notices:
            names = names_by_notice.setdefault(model_notice, [])
            if model.name not in names:
                names.append(model.name)
    return [model_notice.for_model(name, names) for model_notice, names in names_by_notice.items() for name in names]
