import base64
import csv
import json
import pickle
from html.parser import HTMLParser
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.evaluation.charts import cycles_chart, ranking_chart
from sddpgym.evaluation.ranking import Ranking
from sddpgym.evaluation.text import figure, for_terminal
from sddpgym.training.validation.intervals import Dependence
from tests.newsvendor import kiosk_env, stocking

NAMES = ["<script>alert(1)</script>", "=1+1", "_$x^$ & 水", "a\x1b[31m\nb"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data.strip())

    def texts_of_pictures(self):
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        trees = [ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in sources]
        return [[node.text for node in tree.iterfind(".//{*}text")] for tree in trees]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report on awkward names, one of which fails, and the folder that it is saved in."""
    policies = {name: stocking(10 * k) for k, name in enumerate(NAMES)}
    with pytest.warns(UserWarning, match="failed"):
        report = sg.evaluate(
            policies | {"<b>": lambda _: float("<i>")}, kiosk_env([50, 58, 52, 59, 51, 57])
        )
    report.save(folder := tmp_path_factory.mktemp("report"))
    return report, folder


@pytest.mark.floors
def test_the_page_needs_nothing_else_and_names_stay_text(awkward):
    page = Page((awkward[1] / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "iframe", "b", "i"} & {tag for tag, _ in page.tags}
    links = [
        value for _, each in page.tags for key, value in each.items() if key in ("src", "href")
    ]
    assert links
    assert all(link.startswith("data:") for link in links)
    assert set(NAMES[:3]) <= set(page.words)
    assert set(NAMES[:3]) <= set(page.texts_of_pictures()[0])


def test_no_cell_is_a_formula_and_no_name_acts_on_a_terminal(awkward):
    report, folder = awkward
    for name in ("totals", "table", "standings", "differences", "runs"):
        with (folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert "'=1+1" in cells
        assert not any(cell.startswith("=") for cell in cells)
    assert "\x1b" not in str(report)


def test_the_json_is_strict_and_holds_what_repeats_the_run(awkward):
    report, folder = awkward
    saved = json.loads((folder / "report.json").read_text(), parse_constant=pytest.fail)
    assert saved["totals"]["=1+1"] == pytest.approx([40, 48, 42, 49, 41, 47])
    assert saved["provenance"]["versions"]["numpy"] == np.__version__
    other = sg.evaluate({"a": stocking(0)}, kiosk_env([50, 58, 52, 59, 51, 56])).provenance
    assert other["data"]["held-out sha256"] != report.provenance["data"]["held-out sha256"]


@pytest.mark.floors
def test_a_full_report_has_every_section_in_order_and_shows_in_a_notebook():
    class Agent:
        history = pd.DataFrame({"steps": [0, 9], "seconds": [0, 1], "validation": [-1, 1]})

        def predict(self, observation, **_):
            return np.zeros(6), None

    train, test = (gym.make("sddpgym/Portfolio-v0", paths=9, split=s) for s in ("train", "test"))
    policies = {"SDDP": sg.SDDP().train(train, iterations=3), "agent": Agent()}
    report = pickle.loads(pickle.dumps(sg.evaluate(policies, test, bounds=True)))
    page = Page(report._repr_html_())
    headings = [
        report.verdict.splitlines()[0],
        "Ranking",
        "Distribution of the total objective",
        "Convergence of the bounds",
        "Learning curves",
        "States",
        "To repeat this run",
    ]
    assert [words for words in page.words if words in headings] == headings
    assert "higher is better" in page.words
    assert {"lower bound", "upper bound"} <= set(page.texts_of_pictures()[2])
    assert page.tags[0][0] == "style"


def test_one_policy_on_one_path_still_makes_a_report():
    report = sg.evaluate({"a": stocking(10)}, kiosk_env([50]))
    assert report.verdict == "a is the only policy, with a mean of 40.00."
    assert "unknown" in Page(report._repr_html_()).words


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0, "0"),
        (-0.012345, "-0.01235"),
        (999.96, "1,000"),
        (999_999.7, "1.000M"),
        (2e9, "2.00e+09"),
    ],
)
def test_figures_have_about_four_digits(value, shown):
    assert figure(value) == shown


def test_the_report_says_what_paths_each_agent_learned_from():
    def agent(paths):
        policy = stocking(10)
        policy.settings = {"paths": paths}
        return policy

    agents = {"a": agent("9 observed paths"), "b": agent("a model"), "c": agent("a model")}
    notes = sg.evaluate(agents, kiosk_env([50, 60])).notes
    assert notes[-2:] == ["a learned from 9 observed paths.", "b and c learned from a model."]


def test_sentences_fit_a_narrow_window(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    page = for_terminal(["word " * 30, "lead " * 30], ["doubt " * 30], [], ["note " * 30])
    assert max(map(len, page.splitlines())) <= 40
    assert len(page.split()) == 121


def test_a_policy_far_behind_leaves_a_close_call_legible():
    noise = np.random.default_rng(0).normal(scale=2, size=(3, 1, 30))
    costs = dict(zip("abc", noise + np.array([100, 100.5, 460])[:, None, None], strict=True))
    ranking = Ranking.of(costs, Dependence())
    (axes,) = ranking_chart(ranking).axes
    ends = [(100 * end, 0) for end in ranking.standings.iloc[1][["low", "high"]]]
    low, high = axes.transData.transform(ends)[:, 0]
    assert high - low > 0.05 * axes.bbox.width


def test_a_backtest_s_chart_has_a_point_for_each_cycle():
    figure = cycles_chart({"a": np.array([[1.0, 5.0, 2.0], [3.0, 7.0, 2.0]])}, "cost")
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[0, 2], [1, 6], [2, 2]]


def test_states_and_prices_are_saved_as_tables(tmp_path):
    def week(s):
        tanks = s.state("tanks", 5, lower=0, upper=99, initial=[10, 20, 30, 40, 50])
        bought = s.variable("bought", lower=0)
        s.require(tanks.end == tanks.start - 1)
        s.require(bought >= s.uncertain("need"), name="need")
        s.minimize((3 + s.t) * bought)

    env = sg.ProblemEnv(sg.Problem(week, horizon=2), sg.Independent([[[1], [2]]] * 2))
    sg.evaluate({"=SDDP": sg.SDDP().train(env, iterations=2)}, env, episodes=5).save(tmp_path)
    states, prices = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("states", "prices"))
    assert states.query("entry == 'tanks[4]'")["q50"].tolist() == pytest.approx([50, 49, 48])
    assert prices["q95"].tolist() == pytest.approx([3, 4])
    assert set(prices["policy"]) == {"'=SDDP"}
