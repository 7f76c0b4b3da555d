"""The `sampler` section."""

from pydantic import Field

from ..section import Section


class Sampler(Section):
    """The settings of the sampler.

    `draws` counts the draws in each chain after warm-up. The length of warm-up and `target_accept` are chosen
    automatically unless they are given.
    """

    chains: int = Field(default=4, ge=1, le=64)
    draws: int = Field(default=1000, ge=4, le=1_000_000)
    warmup: int | None = Field(default=None, ge=1, le=1_000_000)
    target_accept: float | None = Field(default=None, gt=0.5, lt=1)
    seed: int = Field(default=1, ge=0, lt=2**63)
    surrogate: bool = True  # sample a polynomial in place of the density, where a check finds them alike
