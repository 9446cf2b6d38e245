"""A fitted model as a tariff, and the choice of a model to price with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ratefit.engine.fitted_model import FittedModel, Status
from ratefit.errors import RatefitError, listed, nearest, quoted

BALANCE_WARNING = 0.02
MULTIPLIER, ADDITION, BEFORE_ZERO_SHARE = "multiplier", "addition", "multiplier before zero share"


def as_tariff(model: FittedModel, average_cost: float, rebalance: bool) -> FittedModel:
    if not model.can_price:
        return model
    balance, warnings = model.balance, []
    if abs(balance - 1) > BALANCE_WARNING and rebalance:
        warnings.append(f"the fit's own balance is {balance:.4g}, so `rebalance` scales premiums by {1 / balance:.4g}.")
    elif abs(balance - 1) > BALANCE_WARNING:
        warnings.append(
            f"its balance is {balance:.4g}: it expects that many claims for each actual one. Its price level is off "
            f"by as much; `rebalance: true` corrects that{' for premiums without a history' * model.panel}."
        )
    if model.link.additive:
        warnings.append("the tariff is additive, not a product: its relativities are amounts to add to the base rate.")
    if has_varying_zero_share(model):
        warnings.append(
            "the zero share varies, so the tariff is not a plain product: base rate x relativities must still be "
            "multiplied by 1 - the zero share. The premiums and `predict` include that."
        )
    factor = 1 / balance if rebalance and balance > 0 else 1.0
    return replace(model, average_cost=average_cost, rebalance_factor=factor, warnings=(*model.warnings, *warnings))


def has_varying_zero_share(model: FittedModel) -> bool:
    terms = model.layouts["zero"].effects if "zero" in model.layouts else ()
    return any(term.price_at is None for each in terms for term in each.terms)


def effect(model: FittedModel) -> str:
    """How relativities combine with the base rate."""
    return ADDITION if model.link.additive else BEFORE_ZERO_SHARE if has_varying_zero_share(model) else MULTIPLIER


def by_aic(models: Sequence[FittedModel]) -> list[FittedModel]:
    """Best first, and the unranked last. Equal fits stay in the config's order."""
    return sorted(models, key=lambda model: round(np.nan_to_num(model.statistics.criterion("aic"), nan=np.inf), 6))


def why_not(model: FittedModel, risk_level: bool = False) -> str | None:
    """Why a model cannot price, or cannot rate experience if `risk_level` is asked for."""
    if model.status == Status.FAILED:
        return "its fit failed"
    if not model.can_price:
        return "its mean does not exist"
    if risk_level and model.family.parameters:
        if not model.family.law:
            return f"{model.family.name} has no lasting risk level to learn from claims"
        if not model.family.law.at_hand:
            return "its mixing law is your own: open the run in Python with ratefit.load(folder, families=[...])"
    return None


def named(models: Mapping[str, FittedModel], names: Sequence[str], risk_level: bool = False) -> list[FittedModel]:
    for name in names:
        if name not in models:
            raise RatefitError(f"The run has no model {quoted(name)}. {nearest(name, models)}")
        if reason := why_not(models[name], risk_level):
            others = [other for other, model in models.items() if not why_not(model, risk_level)]
            advice = f"Choose from: {listed(others)}." if others else "Fit a family such as nbi, pig, piga or pln."
            raise RatefitError(f"Model {quoted(name)} cannot serve here: {reason}.\n{advice}")
    return [models[name] for name in dict.fromkeys(names)]


def able(models: Mapping[str, FittedModel], risk_level: bool = False) -> list[FittedModel]:
    """The models that can serve, best first."""
    serving = [model for model in models.values() if not why_not(model, risk_level)]
    if not serving:
        reasons = "; ".join(f"{name}: {why_not(model, risk_level)}" for name, model in models.items())
        advice = "Fit a family such as nbi, pig, piga or pln." if risk_level else "See the warnings of the fit."
        raise RatefitError(f"No model of this run can serve here ({reasons}).\n{advice}")
    return by_aic(serving)
