"""A picture of an episode so far, for any problem."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes, Step
from sddpgym.model import Floats

PANELS_ACROSS = 3
PANEL_INCHES = (3.2, 2.24)  # At 100 dots an inch, multiples of 16: video encoders want that.
# A longer vector is drawn as a heat map, since its lines could not be told apart.
MOST_LINES, LONGEST_NAME = 8, 8


class FilmedEpisodes(Episodes):
    """Episodes that record their observations and steps, for rendering."""

    def __init__(self, dynamics: Dynamics, *, early: bool = False) -> None:
        super().__init__(dynamics, early=early)
        self.observations: list[Floats] = []
        self.steps: list[Step] = []

    def start(self, paths: Floats, *where: Any, **named: Any) -> Floats:
        observations = super().start(paths, *where, **named)
        self.observations, self.steps = [observations.copy()], []
        return observations

    def step(self, actions: ArrayLike) -> Step:
        step = super().step(actions)
        self.observations.append(step.observations.copy())
        self.steps.append(step)
        return step


@dataclass(frozen=True)
class Panel:
    title: str
    values: Floats  # (stages so far, entries)
    entries: tuple[str, ...] = ()


def picture(episodes: Episodes, row: int) -> NDArray[np.uint8] | None:
    """Episode `row` of a batch as (height, width, 3), of one size throughout."""
    if not isinstance(episodes, FilmedEpisodes):
        logger.warn(
            "There is nothing to render: make the environment with render_mode='rgb_array'."
        )
        return None
    if not episodes.observations:
        raise ResetNeeded("No episode is under way. Call reset before render.")
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    shown, horizon = panels(episodes, row), episodes.length
    across = 2 if len(shown) == 4 else min(len(shown), PANELS_ACROSS)
    down = math.ceil(len(shown) / across)
    figure = Figure((PANEL_INCHES[0] * across, PANEL_INCHES[1] * down), dpi=100)
    # Fixed margins, so that the panels stand still in a video.
    for k, panel in enumerate(shown):
        left, bottom = k % across + 0.15, down - 1 - k // across + 0.17
        axes = figure.add_axes((left / across, bottom / down, 0.7 / across, 0.67 / down))
        _draw(axes, panel)
        axes.set_xlim(-0.5, horizon + 0.5)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def panels(episodes: FilmedEpisodes, row: int) -> list[Panel]:
    """What has been seen and done: uncertain values, states, controls and the objective."""
    problem, steps = episodes.problem, episodes.steps
    size, width = problem.states.size, problem.controls.size
    seen = np.array([observations[row] for observations in episodes.observations])
    done = np.reshape(
        [step.outcome.columns[row, size : size + width] for step in steps], (len(steps), width)
    )
    by_kind = {
        "observed": (problem.uncertain, seen[: episodes.length, 1 + size :]),
        "state": (problem.states, seen[:, 1 : 1 + size]),
        "control": (problem.controls, done),
    }
    shown = [
        Panel(f"{name} ({kind})", values, layout.entries_of(name))
        for kind, (layout, flat) in by_kind.items()
        for name, values in layout.unpack(flat).items()
    ]
    totals = -problem.sign * np.cumsum([0.0, *(step.rewards[row] for step in steps)]) + 0.0
    what = "objective" if problem.maximizes else "cost"
    amount = f"{totals[-1]:,.0f}" if abs(totals[-1]) >= 1000 else f"{totals[-1]:.4g}"
    title = f"{what} after {len(steps)} of {episodes.length} stages: {amount}"
    return [*shown, Panel(title, totals[:, None])]


def _draw(axes: Any, panel: Panel) -> None:
    stages, entries = panel.values.shape
    axes.set_title(panel.title, fontsize=9, parse_math=False, y=1, pad=12)
    axes.set_xlabel("stage", fontsize=7, labelpad=1)
    axes.locator_params(axis="x", integer=True)
    axes.tick_params(labelsize=7)
    axes.yaxis.get_offset_text().set_fontsize(7)
    axes.spines[["top", "right"]].set_visible(False)
    if not stages:
        axes.set_yticks([])
    elif entries > MOST_LINES:
        image = axes.imshow(panel.values.T, aspect="auto", origin="lower", interpolation="nearest")
        axes.set_ylabel("entry", fontsize=7, labelpad=1)
        axes.locator_params(axis="y", integer=True)
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)), format="%.3g")
        bar.ax.tick_params(labelsize=6, pad=1, length=2)
    else:
        lines = axes.plot(panel.values, marker="o", markersize=2.5, linewidth=1.2)
        axes.ticklabel_format(axis="y", scilimits=(-2, 5), useOffset=False)
        if entries > 1:
            # A dollar sign would start mathematics, and a long name would run into the next panel.
            axes.legend(
                lines,
                [" " + name[:LONGEST_NAME].replace("$", r"\$") for name in panel.entries],
                loc="upper left",
                bbox_to_anchor=(1, 1),
                fontsize=7,
                frameon=False,
                handlelength=1,
                borderaxespad=0,
            )
