"""A subproblem in MathOptFormat, which must be linear once its random variables are known."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from sddpgym.io.stochoptformat.document import Entry

# A decision: a state's start or end, by the state's name, or any other variable.
Symbol = tuple[Literal["start", "end", "variable"], str]
# For each product of random variables, its weight. The empty product is 1.
Coefficient = dict[tuple[str, ...], float]
# For each decision, its coefficient. None stands for the constant term.
Function = dict[Symbol | None, Coefficient]

FREE = (-math.inf, math.inf)
INTERVALS = ("LessThan", "GreaterThan", "Interval", "EqualTo")
INTEGERS = {"Integer": FREE, "ZeroOne": (0.0, 1.0)}
ORTHANTS = {
    "Reals": FREE,
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
}
# Each affine or quadratic kind of function, and the key of its affine terms.
AFFINE_TERMS = {
    "ScalarAffineFunction": "terms",
    "VectorAffineFunction": "terms",
    "ScalarQuadraticFunction": "affine_terms",
    "VectorQuadraticFunction": "affine_terms",
}


@dataclass(frozen=True)
class Row:
    """function == 0, or function <= 0."""

    name: str
    function: Function
    equality: bool


@dataclass(eq=False)
class Subproblem:
    """Each of the file's variables is a decision, a random variable or a fixed parameter."""

    decisions: dict[str, Symbol]
    random: dict[str, None]
    parameters: dict[str, float]
    sense: str = "feasibility"
    objective: Function = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    bounds: dict[Symbol, tuple[float, float]] = field(default_factory=dict)
    integer: set[Symbol] = field(default_factory=set)


def value_of(coefficient: Coefficient, support: Mapping[str, float]) -> float:
    return sum(w * math.prod(support[name] for name in names) for names, w in coefficient.items())


def read_subproblem(entry: Entry, states: Collection[str]) -> Subproblem:
    model = entry.only("state_variables", "random_variables", "subproblem")["subproblem"]
    if model["version"]["major"].number() != 1:
        raise model["version"].error("is not version 1 of MathOptFormat. Export it again")
    subproblem = _declarations(entry, states)
    subproblem.sense = model["objective"]["sense"].one_of(
        ("min", "max", "feasibility"), "'min', 'max' or 'feasibility'"
    )
    if subproblem.sense != "feasibility":
        functions = _functions(model["objective"]["function"], subproblem)
        if len(functions) != 1:
            raise model["objective"].error("is multi-objective. Weigh its parts into one")
        subproblem.objective = functions[0]
    for number, constraint in enumerate(model["constraints"].items()):
        if constraint["set"]["type"].text() != "Parameter":
            name = constraint.get("name", "").text() or f"constraints[{number}]"
            _add_constraint(constraint, name, subproblem)
    return subproblem


def _declarations(entry: Entry, states: Collection[str]) -> Subproblem:
    variables = entry["subproblem"]["variables"]
    names = Counter(variable["name"].text() for variable in variables.items())
    unclaimed = dict.fromkeys(names)
    if len(names) < names.total():
        raise variables.error(f"has {names.most_common(1)[0][0]!r} twice. Keep one")

    def claim(name: Entry) -> str:
        if (text := name.one_of(names, "a variable of its subproblem")) not in unclaimed:
            raise name.error(f"gives {text!r} a second role. Add a variable that equals it")
        del unclaimed[text]
        return text

    decisions: dict[str, Symbol] = {}
    declared = entry["state_variables"].only(*states)
    for state in states:
        decisions[claim(declared[state]["in"])] = ("start", state)
        decisions[claim(declared[state]["out"])] = ("end", state)
    random = dict.fromkeys(map(claim, entry.get("random_variables", []).items()))
    parameters = {
        claim(constraint["function"]["name"]): constraint["set"]["value"].number()
        for constraint in entry["subproblem"]["constraints"].items()
        if constraint["set"]["type"].text() == "Parameter"
        and constraint["function"]["name"].text() not in random
    }
    decisions |= {name: ("variable", name) for name in unclaimed}
    return Subproblem(decisions, random, parameters)


def _add_constraint(constraint: Entry, name: str, subproblem: Subproblem) -> None:
    functions = _functions(constraint["function"], subproblem)
    ranges = _ranges(constraint["set"], len(functions))
    plain = constraint["function"]["type"].text() in ("Variable", "VectorOfVariables")
    integer = constraint["set"]["type"].text() in INTEGERS
    for function, (lower, upper) in zip(functions, ranges, strict=True):
        if lower == math.inf or upper == -math.inf:
            raise constraint["set"].error("admits no finite value. Correct its bounds")
        symbol = next(iter(function), None)
        if plain and symbol is not None and symbol[0] != "start":
            low, high = subproblem.bounds.get(symbol, FREE)
            subproblem.bounds[symbol] = (max(low, lower), min(high, upper))
            subproblem.integer |= {symbol} if integer else set()
        elif integer:
            raise constraint.error(
                "makes an expression or a given value integer. Add an integer variable equal to it"
            )
        elif lower == upper:
            subproblem.rows.append(Row(name, excess(function, upper, 1), True))
        else:
            sides = [(lower, -1), (upper, 1)]
            subproblem.rows += [
                Row(name, excess(function, limit, sign), False)
                for limit, sign in sides
                if math.isfinite(limit)
            ]


def excess(function: Function, limit: float, sign: int) -> Function:
    """sign · (function - limit)."""
    constant = function.get(None, {})
    shifted = function | {None: constant | {(): constant.get((), 0.0) - limit}}
    return {
        symbol: {names: sign * weight for names, weight in coefficient.items() if weight}
        for symbol, coefficient in shifted.items()
    }


def _ranges(entry: Entry, count: int) -> list[tuple[float, float]]:
    """The least and the greatest value that a set allows each of `count` functions."""
    kind = entry["type"].text()
    if kind in ORTHANTS:
        ranges = [ORTHANTS[kind]] * count if entry["dimension"].number() == count else []
    elif kind in INTEGERS:
        ranges = [INTEGERS[kind]]
    elif kind == "HyperRectangle":
        lower, upper = ([each.bound() for each in entry[s].items()] for s in ("lower", "upper"))
        ranges = list(zip(lower, upper, strict=True)) if len(lower) == len(upper) else []
    elif kind == "EqualTo":
        ranges = [(entry["value"].number(),) * 2]
    elif kind in INTERVALS:
        low = -math.inf if kind == "LessThan" else entry["lower"].bound()
        ranges = [(low, math.inf if kind == "GreaterThan" else entry["upper"].bound())]
    else:
        raise entry.error(
            f"is {kind}, and only linear constraints can be read. Relax it, or state it with "
            f"{', '.join([*INTERVALS, *INTEGERS, *ORTHANTS])} or HyperRectangle"
        )
    if len(ranges) != count:
        raise entry.error(f"does not have the dimension of its function, which is {count}")
    return ranges


def _functions(entry: Entry, subproblem: Subproblem) -> list[Function]:
    """A function for each output."""
    kind = entry["type"].text()
    if kind in ("Variable", "VectorOfVariables"):
        names = [entry["name"]] if kind == "Variable" else entry["variables"].items()
        constants = [0.0] * len(names)
        terms = [(output, 1.0, [name]) for output, name in enumerate(names)]
    elif kind in AFFINE_TERMS:
        vector = kind.startswith("Vector")
        given = entry["constants"].items() if vector else [entry["constant"]]
        constants = [constant.number() for constant in given]
        terms = list(_terms(entry, kind, len(constants)))
    else:
        raise entry.error(
            f"is a {kind}, and only linear functions can be read. Approximate it by linear pieces"
        )
    functions: list[Function] = [{} for _ in constants]
    for output, weight, factors in terms:
        _add_term(functions[output], weight, factors, subproblem)
    for function, constant in zip(functions, constants, strict=True):
        _add_term(function, constant, [], subproblem)
    return functions


def _terms(entry: Entry, kind: str, outputs: int) -> Iterator[tuple[int, float, list[Entry]]]:
    """Each term's output, its weight, and the names of the variables that it multiplies."""
    groups = [(AFFINE_TERMS[kind], ["variable"])]
    groups += [("quadratic_terms", ["variable_1", "variable_2"])] * ("Quadratic" in kind)
    for key, factors in groups:
        for term in entry[key].items():
            output = 1.0
            if kind.startswith("Vector"):
                output = term["output_index"].number()
                if output % 1 or not 1 <= output <= outputs:
                    raise term["output_index"].error(f"must be a whole number from 1 to {outputs}")
                term = term["scalar_term"]
            names = [term[factor] for factor in factors]
            # The format's quadratic part is ½ x'Qx, and it lists one triangle of Q.
            square = len(names) == 2 and names[0].text() == names[1].text()
            yield int(output) - 1, term["coefficient"].number() / (1 + square), names


def _add_term(function: Function, weight: float, factors: list[Entry], given: Subproblem) -> None:
    decisions, random = [], []
    for factor in factors:
        if (name := factor.text()) in given.random:
            random.append(name)
        elif name in given.parameters:
            weight *= given.parameters[name]
        else:
            decisions.append(factor.one_of(given.decisions, "a variable of its subproblem"))
    if not weight:
        return
    if len(decisions) == 2:
        raise factors[0].error(
            f"is in a quadratic term of the decisions {decisions[0]!r} and {decisions[1]!r}. Only "
            "a random variable may multiply a decision: approximate the term by linear pieces"
        )
    coefficient = function.setdefault(given.decisions[decisions[0]] if decisions else None, {})
    product = tuple(sorted(random))
    coefficient[product] = coefficient.get(product, 0.0) + weight
