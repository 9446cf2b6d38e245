"""What a reader of a tariff's rate table must be told."""

from collections.abc import Iterator

from ratefit.pricing.tariff import Tariff


def table_cautions(tariff: Tariff) -> Iterator[str]:
    if tariff.model.link.additive:
        yield "the tariff is additive, not a product: its relativities are amounts to add to the base rate."
    if tariff.zero_share_varies:
        yield (
            "the zero share varies, so the tariff is not a plain product: base rate x relativities must still be "
            "multiplied by 1 - the zero share. The premiums and `predict` include that."
        )
