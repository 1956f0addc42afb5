"""The sparse Newton system against NumPy's dense algebra."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pp_unbalanced_ems.solvers import sparse
from pp_unbalanced_ems.solvers.sparse import crew
from pp_unbalanced_ems.solvers.sparse.blocks import add_entries, slots_of
from pp_unbalanced_ems.solvers.sparse.system import Layout, SparseSystem


class RandomWindow:
    """A tree with a few meshes in each period. Batteries join the periods, and one variable touches every node."""

    def __init__(self, seed, periods=3, nodes=30, batteries=25, concave=0.0):
        self.draw = draw = np.random.default_rng(seed)
        self.periods, self.nodes = periods, nodes
        pairs = [(node, draw.integers(node + 1, min(node + 6, nodes))) for node in range(nodes - 1)]
        self.pairs = np.array(pairs + [draw.choice(nodes, 2, replace=False) for _ in range(3)]).T
        self.network = [self._network() for _ in range(periods)]
        self.unknowns, self.entries, sites = [], [], draw.integers(nodes, size=batteries)
        energies = [None] * batteries
        for t in range(periods):
            slack = self._unknown(t, True, False, 1e3)
            self.entries += [(slack, (t, node, 0), draw.normal()) for node in range(nodes)]
            for k, node in enumerate(sites):
                power = self._unknown(t, False, False, draw.uniform(0.5, 2) - concave * (t == 1))
                balance, energy = (
                    self._unknown(t, True, True, -1e-6),
                    self._unknown(t, False, False, draw.uniform(1, 9)),
                )
                self.entries += [
                    (power, (t, node, 2 + k % 2), draw.normal()),
                    (balance, power, 1),
                    (balance, energy, 1),
                ]
                self.entries += [(balance, energies[k], -1)] * (t > 0)
                energies[k] = energy
        count = len(self.unknowns)
        flat = [
            (i, count + 4 * (j[0] * nodes + j[1]) + j[2] if isinstance(j, tuple) else j, v) for i, j, v in self.entries
        ]
        rows, columns, self.values = map(np.array, zip(*flat, strict=True))
        self.layout = Layout(
            periods, nodes, self.pairs, *map(np.array, zip(*self.unknowns, strict=True)), rows, columns
        )
        self.dense = np.zeros((count + 4 * periods * nodes,) * 2)
        np.add.at(self.dense, (rows, columns), self.values)
        self.dense += self.dense.T - np.diag(self.dense.diagonal())
        for t, matrix in enumerate(self.network):
            span = slice(count + 4 * nodes * t, count + 4 * nodes * (t + 1))
            self.dense[span, span] = matrix

    def _unknown(self, t, on_border, is_multiplier, diagonal):
        self.unknowns.append((t, on_border, is_multiplier))
        self.entries.append((len(self.unknowns) - 1, len(self.unknowns) - 1, diagonal))
        return len(self.unknowns) - 1

    def _network(self):
        admittance = np.eye(self.nodes) * (1 - 1j)
        for first, second in self.pairs.T:
            line = self.draw.uniform(1, 9) - 1j * self.draw.uniform(1, 9)
            admittance[np.ix_([first, second], [first, second])] += line * np.array([[1, -1], [-1, 1]])
        matrix = np.zeros((self.nodes, 4, self.nodes, 4))
        matrix[:, 2, :, 0] = matrix[:, 3, :, 1] = admittance.real
        matrix[:, 3, :, 0], matrix[:, 2, :, 1] = admittance.imag, -admittance.imag
        matrix[:, 0, :, 0] = matrix[:, 1, :, 1] = np.diag(self.draw.uniform(0, 3, self.nodes))
        matrix = matrix.reshape(4 * self.nodes, -1)
        return matrix + matrix.T

    def add(self, blocks, first_node, t):
        rows, columns = np.nonzero(np.tril(self.network[t]))
        slots = slots_of(blocks, 4 * first_node + rows, 4 * first_node + columns)
        add_entries(blocks.values.reshape(-1), slots, self.network[t][rows, columns], np.arange(len(rows)))

    def solved(self, side):
        with crew.Crew(self.nodes, lambda: None) as team:
            self.system = SparseSystem(self.layout, team)
            self.system.factorise(self.values, self)
            count = len(self.unknowns)
            return np.append(*self.system.solve(side[:count], side[count:].reshape(self.periods, self.nodes, 4)))


@pytest.mark.parametrize(("seed", "batteries"), [(0, 0), (1, 3), (2, 25), (3, 60), (4, 160)])
def test_solution_is_that_of_the_dense_matrix(seed, batteries):
    window = RandomWindow(seed, batteries=batteries)
    side = window.draw.normal(size=len(window.dense))
    assert window.solved(side) == pytest.approx(np.linalg.solve(window.dense, side), abs=1e-8)
    assert not window.system.shifts.any()


def test_only_a_concave_period_is_shifted_and_then_has_one_negative_eigenvalue_for_each_multiplier():
    window = RandomWindow(5, concave=3.0)
    side, layout = window.draw.normal(size=len(window.dense)), window.layout
    solution, shifts = window.solved(side), window.system.shifts
    powers = np.flatnonzero(~layout.on_border)[::2]
    window.dense[powers, powers] += shifts[layout.period[powers]]
    assert shifts[1] > 0 and shifts[0] == shifts[2] == 0
    assert solution == pytest.approx(np.linalg.solve(window.dense, side), abs=1e-8)
    assert (np.linalg.eigvalsh(window.dense) < 0).sum() == layout.is_multiplier.sum() + 2 * 3 * window.nodes


def test_solution_does_not_depend_on_the_number_of_threads(monkeypatch):
    window = RandomWindow(6, periods=9)
    side = window.draw.normal(size=len(window.dense))
    alone = window.solved(side)
    monkeypatch.setattr(crew, "_LEAST_NODES", 0)
    monkeypatch.setattr(crew, "usable_cores", lambda: 5)
    assert np.array_equal(window.solved(side), alone)


def test_compiling_is_announced_once_and_cached_elsewhere_if_the_package_cannot_be_written(tmp_path):
    package = Path(sparse.__file__).parents[2]
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the cache folder's place bars even an administrator.
    (tmp_path / package.name / "solvers" / "sparse" / "__pycache__").touch()
    script = (
        "import numpy as np; from pp_unbalanced_ems.solvers.sparse.blocks import lay_out; "
        "print(lay_out(np.array([0, 0]), np.array([1, 2]), 3).rows.tolist())"
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-B", "-c", script],
            env=environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stdout == second.stdout == "[0, 1, 2, 1, 2, 2]\n"
    assert "Compiling the solver" in first.stderr and not second.stderr
