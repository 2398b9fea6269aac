"""The `[neurofeedback]` table."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from knav.regions.shapes import column_name
from knav.settings import Settings


class Signal(Settings):
    """One `[[neurofeedback.signals]]` table. Its input is a region, or a weighted sum of regions."""

    name: str
    """The signal's column, and its key in messages."""
    region: str | None = None
    """The input, as a region's name. That of a `signed` mask stands for its whole pattern."""
    weights: dict[str, float] | None = Field(default=None, min_length=1)
    """The input as a weighted sum, in place of `region`: a table of regions' names and weights."""
    control: str | None = None
    """A region that is subtracted from the input."""
    correlate_with: str | None = None
    """A region. The value is then the input's correlation (Pearson's r) with it, and not its mean."""
    window_s: float | None = Field(default=None, gt=0, le=3600)
    """The length of a sliding window; by default one frame. There is no value until it has been full."""
    per_block: str | None = None
    """A trial type. There is then one value for each of its events, as that ends."""
    delay_s: NonNegativeFloat | None = None
    """The start of a block that is left out, while the response rises; 4 if not set."""
    range: list[float] | Literal["auto"] | None = None
    """Two values that become 0 and 1, beyond which the signal is clipped. A falling range rewards
    down-regulation, and `auto` takes the extremes so far."""

    _heads_a_column = field_validator("name")(column_name)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.region is None) == (self.weights is None):
            raise ValueError("needs either region or weights")
        if self.window_s and self.per_block:
            raise ValueError("takes window_s or per_block, not both")
        if self.correlate_with and not (self.window_s or self.per_block):
            raise ValueError("needs window_s or per_block, over which to correlate")
        if self.delay_s is not None and not self.per_block:
            raise ValueError("takes delay_s only with per_block")
        if self.region and self.region in (self.control, self.correlate_with):
            raise ValueError(f"compares the region {self.region!r} with itself")
        if isinstance(self.range, list) and (len(self.range) != 2 or self.range[0] == self.range[1]):
            raise ValueError("needs two different numbers as its range, as in [0, 2]")
        return self

    @property
    def regions(self) -> list[str]:
        return [*(self.weights or ()), *filter(None, [self.region, self.control, self.correlate_with])]

    @property
    def unit(self) -> str:
        return "0 to 1" if self.range else "r" if self.correlate_with else "%"


class NeurofeedbackSettings(Settings):
    """The `[neurofeedback]` table of the configuration."""

    signals: list[Signal] = Field(min_length=1, max_length=256)
    """The signals, each with a name of its own."""

    @field_validator("signals")
    @classmethod
    def _named_apart(cls, signals: list[Signal]) -> list[Signal]:
        names = [signal.name for signal in signals]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"holds two signals named {twice!r}")
        return signals
