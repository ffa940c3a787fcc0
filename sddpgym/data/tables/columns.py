"""Which of the files' columns the table gets, and under which names."""

import difflib
from collections import Counter
from collections.abc import Mapping, Sequence

from sddpgym.data.tables.layout import Label, matching, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, listed, short_name
from sddpgym.data.tables.parts import Part


def choose_columns(parts: list[Part], options: Options, notes: Notes) -> dict[str, tuple[int, int]]:
    """Each column of the result by name: its part, and its place there."""
    candidates = [(n, place) for n, part in enumerate(parts) for place in part.source.places]
    labels = [parts[number].label(place) for number, place in candidates]
    owners: dict[Label, set[int]] = {}
    for label, (number, _) in zip(labels, candidates, strict=True):
        owners.setdefault(label, set()).add(number)
    # Where files share a column's name, as with a file for each stock, their own names tell.
    labels = [
        (*label, short_name(parts[number].name)) if len(owners[label]) > 1 else label
        for label, (number, _) in zip(labels, candidates, strict=True)
    ]
    if options.columns:
        # A column without a name is called by its number.
        called = [
            label if any(label) else (parts[number].source.table.name(place),)
            for label, (number, place) in zip(labels, candidates, strict=True)
        ]
        kept = _select(called, options.columns)
    else:
        reasons = (parts[number].source.why_no_data(place) for number, place in candidates)
        kept = [n for n, reason in enumerate(reasons) if reason is None]
        if not kept:
            raise ValueError(f"{parts[0].name}: No column holds numbers, besides the times.")
        others = [" ".join(labels[n]) for n in sorted(set(range(len(labels))) - set(kept))]
        if others := list(filter(str.strip, others)):
            notes.say(
                "Left out the columns that hold text, nothing or a part of the date: "
                f"{listed(others, 10)}."
            )
    names = _short_names([labels[n] for n in kept], options.columns)
    return {name: candidates[n] for name, n in zip(names, kept, strict=True)}


def _select(labels: Sequence[Label], wanted: Sequence[str]) -> list[int]:
    """The places of the wanted columns. A name from one row of a header stands for all under it."""
    places: list[int] = []
    for name in wanted:
        found = matching(labels, name)
        if not found:
            names = [" ".join(filter(None, label)) for label in labels]
            close = difflib.get_close_matches(name, names, n=1)
            raise ValueError(
                f"There is no column {name!r}."
                + (f" Did you mean {close[0]!r}?" if close else "")
                + f" columns= can choose from {listed(names)}."
            )
        if len({labels[place] for place in found}) < len(found):
            raise ValueError(f"Several columns are called {name!r}. Give each a name of its own.")
        if set(found) & set(places):
            raise ValueError(f"columns= names {name!r} twice. Name each column once.")
        places += found
    return places


def _short_names(labels: Sequence[Label], wanted: Sequence[str]) -> list[str]:
    """A name for each column: one row of the header if that tells them apart, else all rows."""
    asked = set(map(plain, wanted))
    options = [[next((n for n in label if plain(n) in asked), "") for label in labels]]
    depth = max(map(len, labels))
    options += [[label[min(row, len(label) - 1)] for label in labels] for row in range(depth)]
    for names in options:
        if all(names) and len(set(names)) == len(names):
            return names
    names = [" ".join(filter(None, label)) for label in labels]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'column'} {place + 1}"
        for place, name in enumerate(names)
    ]


def scales(
    labels: Mapping[str, Label], scale: float | Mapping[str, float] | None
) -> dict[str, float]:
    """The factor of each column that has one. `labels` has the table's columns by name."""
    if not isinstance(scale, Mapping):
        return {} if scale is None else dict.fromkeys(labels, float(scale))
    names = list(labels)
    factors: dict[str, float] = {}
    for key, factor in scale.items():
        places = matching([(name,) for name in names], str(key))
        places = places or matching(list(labels.values()), str(key))
        if not places:
            raise ValueError(f"scale= names {key!r}, which is none of the columns {listed(names)}.")
        factors |= {names[place]: float(factor) for place in places}
    return factors
