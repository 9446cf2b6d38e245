"""The two components of a premium, and the words that go with each."""

from enum import StrEnum
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class ComponentWords(NamedTuple):
    """What messages and file names call the parts of one component."""

    model: str
    response: str  # the total that a model predicts
    observations: str  # the single values of the response
    weight: str  # what the size of a record is measured in
    claims: str  # the claims that count towards the volume of a level
    table_prefix: str


class Component(StrEnum):
    """Frequency or severity. Both use the same records: a response, and an exposure that scales its mean.

    In the frequency, the response is a claim count. In the severity, it is the cost of some claims, and their number
    is the exposure.
    """

    FREQUENCY = "frequency"
    SEVERITY = "severity"

    @property
    def words(self) -> ComponentWords:
        return _WORDING[self]

    @property
    def has_lasting_risk_level(self) -> bool:
        """Whether the rows of one policy are expected to be correlated, so that its history predicts its future."""
        return self is Component.FREQUENCY

    def claim_count(self, exposure: T, response: T) -> T:
        """Return whichever of the two is a number of claims: the frequency's response, or the severity's exposure."""
        return response if self is Component.FREQUENCY else exposure


_WORDING = {
    Component.FREQUENCY: ComponentWords(
        model="model",
        response="claims",
        observations="counts",
        weight="exposure",
        claims="claims",
        table_prefix="",
    ),
    Component.SEVERITY: ComponentWords(
        model="severity",
        response="cost",
        observations="costs",
        weight="claims",
        claims="claims with a cost",
        table_prefix="severity_",
    ),
}
