import pytest

import sddpgym as sg
from sddpgym.cli.app import in_flags
from sddpgym.cli.words import read_options, value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("06", 6),
        ("-1e3", -1000.0),
        ("False", False),
        ("t-bill", "t-bill"),
        ("my system.toml", "my system.toml"),
        ("1,2.5", [1, 2.5]),
        ("[32,32]", [32, 32]),
        ("2003-12,2023-01", ["2003-12", "2023-01"]),
        ("cvar(tail=0.1, weight=0.5)", sg.CVaR(tail=0.1, weight=0.5)),
    ],
)
def test_a_word_s_value(text, expected):
    assert value(text) == expected


def test_a_word_is_never_run():
    with pytest.raises(ValueError, match="no risk 'print'"):
        value("print(1)")


def test_read_options():
    words = ["where=area=DK2", "where=kind=a=b", "table=2", "sheet=2024", "separator=tab"]
    assert read_options("Price [EUR, net], wind", words) == {
        "columns": ["Price [EUR, net]", "wind"],
        "where": {"area": "DK2", "kind": "a=b"},
        "table": 2,
        "sheet": "2024",
        "separator": "\t",
    }


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Set decimal=',' or missing=-999.", "Set --read decimal=, or --read missing=-999."),
        ("Use read={'columns': [...]} (--columns).", "Use --columns."),
        ("Use read={'columns': 'Adj Close'}.", "Use --columns 'Adj Close'."),
        ("Use read={'every': 'hour'} (--read every=hour).", "Use --read every=hour."),
        ("Use where={'area': 'A'} or by='area'.", "Use --read where=area=A or --read by=area."),
        ("From the state time=[3.].", "From the state time=[3.]."),
    ],
)
def test_a_message_names_flags_in_place_of_options(message, expected):
    assert in_flags(message) == expected
