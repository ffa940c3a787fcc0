"""Where each policy stands against the one with the best mean, and what would settle the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.evaluation.leads import paired_leads
from sddpgym.model import Floats, number
from sddpgym.training.validation.intervals import LEAST_SEPARATE, Dependence, tail_mean

BEST, AS_GOOD, UNDECIDED, BEHIND = "best", "as good", "undecided", "behind"
MARGIN, TAIL = 0.01, 0.1
# The normal score of a chance of four in five, with which the paths that are asked for suffice.
POWER = 0.8416
# Percentages read as usual while the mean is at least this share of the mean absolute total.
ONE_SIGNED = 0.9


@dataclass(frozen=True)
class Ranking:
    """All that a verdict rests on."""

    pairs: pd.DataFrame
    """See `paired_leads`."""
    standings: pd.DataFrame
    """See `Report.standings`."""
    tails: dict[str, float]
    """By how much each policy's worst episodes cost more than the best policy's."""
    margin: float
    paths: int
    size: float
    """The best policy's mean absolute total, of which the standings give shares."""
    in_percent: bool
    """Whether those shares are also shares of its mean, as people expect of a percentage."""

    @classmethod
    def of(
        cls, costs: Mapping[str, Floats], dependence: Dependence, margin: float = MARGIN
    ) -> "Ranking":
        """Ranks `costs`, each (seeds, paths)."""
        pairs = paired_leads(costs, dependence)
        best = min(costs, key=lambda name: costs[name].mean())
        paths, size = costs[best].shape[1], float(np.abs(costs[best]).mean())
        beaten = set(pairs["worse"][pairs["clear"]])
        tails = {name: tail_mean(each, TAIL) for name, each in costs.items()}
        rows: dict[str, tuple[Any, ...]] = {best: (BEST, True, 0.0, *[np.nan] * 5)}
        for pair in pairs[: len(costs) - 1].itertuples():
            # A handful of paths on which two policies agree say little about the others.
            close = max(pair.share_high, -pair.share_low) <= margin
            if close and pair.separate >= LEAST_SEPARATE:
                standing = AS_GOOD
            else:
                standing = BEHIND if pair.worse in beaten else UNDECIDED
            rows[pair.worse] = (
                standing,
                pair.worse not in beaten,
                pair.share,
                pair.share_low,
                pair.share_high,
                pair.losses,
                _change(tails[pair.worse], tails[best]),
                _paths_needed(pair, paths, margin) if standing == UNDECIDED else np.nan,
            )
        columns = ["standing", "could_be_best", "behind", "low", "high", "wins", "tail"]
        index = pd.Index(rows, name="policy")
        standings = pd.DataFrame(rows.values(), index, [*columns, "paths_needed"])
        in_percent = bool(0 < ONE_SIGNED * size <= abs(costs[best].mean()) < np.inf)
        beyond = {name: tail - tails[best] for name, tail in tails.items()}
        return cls(pairs, standings, beyond, margin, paths, size, in_percent)

    @property
    def best(self) -> str:
        return str(self.standings.index[0])

    @cached_property
    def leads(self) -> pd.DataFrame:
        """The best policy's rows of `pairs`, by the other policy's name."""
        return self.pairs[: len(self.standings) - 1].set_index("worse")

    def named(self, standing: str) -> list[str]:
        return list(self.standings.index[self.standings["standing"] == standing])

    def behind_another(self) -> dict[str, str]:
        """The policies over which the best one's lead is not clear, but that of this other is."""
        first = self.pairs[self.pairs["clear"]].groupby("worse")["better"].first()
        return {name: first[name] for name in self.named(BEHIND) if first[name] != self.best}

    def behind_as_trained(self) -> list[str]:
        """The undecided policies whose seeds so far are clearly behind, as others may not be."""
        return [name for name in self.named(UNDECIDED) if self.leads["clear_but_for_luck"][name]]

    def ties(self) -> list[range]:
        """The longest runs of ranks within which no policy is clearly ahead of another."""
        rank = {name: k for k, name in enumerate(self.standings.index)}
        clear = self.pairs[self.pairs["clear"]]
        apart = [(rank[pair.better], rank[pair.worse]) for pair in clear.itertuples()]
        runs: list[range] = []
        for first in range(len(rank)):
            end = min((worse for better, worse in apart if better >= first), default=len(rank))
            if end > max(first + 1, runs[-1].stop if runs else 0):
                runs.append(range(first, end))
        return runs


def checked_margin(margin: float) -> float:
    if (share := number(margin, "margin")) >= 1:
        raise ValueError(f"margin is a share below 1, not {margin!r}. For 1%, give 0.01.")
    return share


def _change(value: float, base: float) -> float:
    return (value - base) / abs(base) if 0 < abs(base) < np.inf else np.nan


def _paths_needed(pair: Any, paths: int, margin: float) -> float:
    """About how many paths would show the lead to be clear, or to lie within the margin.

    It is infinite where the seeds' luck alone leaves the matter open, and NaN where there is no
    interval.
    """
    if not np.isfinite(pair.error):
        return np.nan
    # Noise alone puts one policy ahead, so the lead that was seen is too large on average.
    lead = math.sqrt(max(pair.lead**2 - pair.error**2, 0))
    room = max(lead, margin * pair.size - lead) ** 2 - pair.luck**2
    if room <= 0 < pair.luck:
        return np.inf
    factor = ((pair.critical + POWER) * pair.error) ** 2 / room if room > 0 else 0.0
    needed = paths * max(factor, LEAST_SEPARATE / pair.separate, 1.5)
    step = 10 ** math.floor(math.log10(needed / 2))
    return float(step * math.ceil(needed / step))
