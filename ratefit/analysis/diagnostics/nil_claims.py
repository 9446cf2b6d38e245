"""Whether nil claims are as common in every part of the book, as a flat load takes them to be."""

from collections.abc import Iterator, Sequence

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice

_CERTAIN, _HARM = 4.0, 0.1  # standard errors, since many parts are looked at; and a share of the premium


def uneven_nils(groups: Sequence[VariableGroups], policies: Dataset) -> Iterator[Notice]:
    worst = []
    for each, (claims, nil) in zip(groups, policies.blocks.total(_tally, groups) if groups else (), strict=True):
        share = nil.sum() / claims.sum()
        with np.errstate(all="ignore"):
            sure = np.abs(nil - claims * share) > _CERTAIN * np.sqrt(claims * share * (1 - share)) + 2
            off = np.where(sure, np.abs((1 - nil / claims) / (1 - share) - 1), 0)
        if off[at := int(off.argmax())] > _HARM:
            worst.append((off[at], each.variable, each.labels[at], nil[at] / claims[at], share))
    if worst:
        _, name, label, own, share = max(worst)
        cost = " + ".join(policies.roles.amount)
        where = f'`where: "{cost} > 0"` under `claims`' if policies.roles.join else "the count"
        yield (
            notice(
                "uneven-nil-claims",
                f"{own:.0%} of the claims are nil for {name} {quoted(label)}, against {share:.0%} in all. The "
                "load takes "
                f"that share as even, so the premiums there are too {'high' if own > share else 'low'}. To mend "
                "it, leave "
                f"nil claims out of the frequency too, by {where}.",
            )
        )


def _tally(policies: Records, groups: Sequence[VariableGroups]) -> tuple[Array, ...]:
    assert policies.claim_amounts is not None
    row, claims, amount = policies.claim_amounts
    risks, weights = policies.covariates.take(row), [policies.weight[row] * claims * each for each in (1, amount == 0)]
    return tuple(np.array([sum_by(each.of(risks), own, len(each.labels)) for own in weights]) for each in groups)
