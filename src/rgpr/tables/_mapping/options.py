"""What a user can say about the maps. Each key is also a flag of the command."""

from typing import Literal, TypedDict

KernelName = Literal["matern12", "matern32", "matern52", "squared-exponential"]
PolicyName = Literal["adaptive", "fixed"]
TrendName = Literal["constant", "linear", "none"]


class Settings(TypedDict, total=False):
    """Overrides what would be chosen from the readings."""

    every: str | float
    batch: int
    window: int
    spacing: float
    bounds: tuple[float, float, float, float]
    opening: int
    kernel: KernelName
    trend: TrendName
    lengthscale: float
    timescale: str | float
    field_sd: float
    noise_sd: float
    policy: PolicyName
    false_alarm_rate: float
