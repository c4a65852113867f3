"""The ways to simulate. They are here so that the command line can offer them at no cost."""

from enum import Enum


class Forecast(str, Enum):
    TREND = "trend"
    """Only what a live controller could know."""
    ORACLE = "oracle"


class Accounting(str, Enum):
    STRICT = "strict"
    """Every table is bounded at every instant, as a switch's is."""
    PAPER = "paper"
    """Tables count at the ends of slots, and a backup switch takes what fits nowhere else."""
