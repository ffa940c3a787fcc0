"""SDDP as one would write it directly on highspy: a warm model a node, and every cut a row.

It takes a problem whose costs are never negative, and whose uncertain values are right-hand sides.
"""

import time

import highspy
import numpy as np
from measure import peak_megabytes
from scipy import sparse

from sddpgym.model import ONE


def split(program, terms, rows: int) -> tuple:
    """The matrix of the decisions, and the right sides as a matrix of the inputs and of 1."""
    decided = np.append(program.pinned == ONE, False)
    left, right = terms[decided[terms.column]], terms[~decided[terms.column]]
    given = np.where(right.column == ONE, right.input, program.pinned[right.column])
    sides = np.zeros((rows, program.inputs + 1))
    np.add.at(sides, (right.row, given), -right.weight)
    matrix = sparse.csr_array((left.weight, (left.row, left.column)), (rows, program.columns))
    return matrix[:, decided[:-1]], sides


class PlainNode:
    def __init__(self, stage, discount: float) -> None:
        program, self._size = stage.program, stage.state_size
        matrix, sides = split(program, program.constraints, program.rows)
        costs, fixed = split(program, program.objective, 1)
        self._rows = np.flatnonzero(sides[:, :-1].any(axis=1)).astype(np.int32)
        self._sides, self._equality = sides[self._rows], program.equality[self._rows]
        self._fixed, decided = -fixed[0], program.pinned == ONE

        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        self._future = int(decided.sum())
        lower, upper = program.lower[decided], program.upper[decided]
        highs.addVars(self._future + 1, np.append(lower, 0), np.append(upper, np.inf))
        every = np.arange(self._future + 1, dtype=np.int32)
        highs.changeColsCost(len(every), every, np.append(costs.toarray(), discount))
        least = np.where(program.equality, sides[:, -1], -np.inf)
        entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        highs.addRows(program.rows, least, sides[:, -1], *entries)

    def solve(self, state: np.ndarray, values: np.ndarray) -> tuple:
        inputs = np.concatenate([state, values, [1]])
        highs, sides = self._highs, self._sides @ inputs
        least = np.where(self._equality, sides, -np.inf)
        highs.changeRowsBounds(len(sides), self._rows, least, sides)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS ended with {highs.getModelStatus()}")
        return highs.getObjectiveValue() + self._fixed @ inputs, highs.getSolution()

    def end(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.array(self.solve(state, values)[1].col_value[: self._size])

    def cut(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        value, solution = self.solve(state, values)
        duals = np.array(solution.row_dual)[self._rows]
        return np.append(value, duals @ self._sides[:, : self._size] + self._fixed[: self._size])

    def add_cut(self, cut: np.ndarray, state: np.ndarray) -> None:
        columns = np.append(np.arange(self._size), self._future).astype(np.int32)
        least = cut[0] - cut[1:] @ state
        self._highs.addRow(least, np.inf, len(columns), columns, np.append(-cut[1:], 1))


def plain_run(env, iterations: int, seed: int) -> dict:
    """The lower bound and the CPU seconds after each iteration, and the peak memory."""
    problem, lattice = env.problem, env.source.lattice()
    models = [
        [PlainNode(stage, problem.discount) for _ in range(nodes.max() + 1)]
        for stage, nodes in zip(problem.stages, lattice.nodes, strict=True)
    ]

    def cuts(t: int, state: np.ndarray) -> np.ndarray:
        """One for each node of the stage before, from a single solve of each realisation."""
        every = zip(lattice.nodes[t], lattice.realisations[t], strict=True)
        return lattice.weights[t] @ [models[t][node].cut(state, values) for node, values in every]

    start, rng, bounds, seconds = time.process_time(), np.random.default_rng(seed), [], []
    for _ in range(iterations):
        states, node = [problem.initial], 0
        for t in range(problem.horizon - 1):
            k = rng.choice(len(lattice.nodes[t]), p=lattice.weights[t][node])
            node = lattice.nodes[t][k]
            states.append(models[t][node].end(states[-1], lattice.realisations[t][k]))
        for t in range(problem.horizon - 1, 0, -1):
            for model, cut in zip(models[t - 1], cuts(t, states[t]), strict=True):
                model.add_cut(cut, states[t])
        bounds.append(float(cuts(0, states[0])[0, 0]))
        seconds.append(time.process_time() - start)
    return {"bounds": bounds, "seconds": seconds, "start_up": start, "megabytes": peak_megabytes()}
