"""A linear program that lies below a convex one: every square is replaced by its tangents."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import IntArray, RealArray
from .options import check_time
from .program import Program, row_of_entries, widened

_DIRECTIONS = 8  # of each bowl that get tangents of their own; the rest of it shares one
_FIRST_TANGENTS = (-1.0, -0.4, -0.15, -0.05, 0.05, 0.15, 0.4, 1.0)  # shares of a variable's reach
_FIRST_TURNS = np.radians([-90, -45, -20, -7, 7, 20, 45, 90, 135, 180, 225])


class OuterApproximation:
    """Its variables are the program's, then the bowls' leading directions, then a height for every square."""

    def __init__(self, program: Program) -> None:
        self._source = program
        count = len(program.cost)
        reach = np.where(program.upper > program.lower, np.minimum(program.upper - program.lower, program.scale), 0)
        leading = [sp.csr_array((0, count))]
        self._rests = []
        for bowl in program.bowls:
            check_time()
            sizes = reach[bowl.columns]
            weights, directions = np.linalg.eigh(bowl.matrix * np.outer(sizes, sizes))
            chosen = np.flatnonzero(weights > 1e-6 * program.cost_scale)[-_DIRECTIONS:]
            forms = (directions[:, chosen] * np.sqrt(weights[chosen])).T / np.where(sizes > 0, sizes, np.inf)
            leading.append(_spread(forms, bowl.columns, count))
            self._rests.append(bowl.matrix * np.outer(sizes > 0, sizes > 0) - forms.T @ forms)
        self._forms = sp.vstack(leading, format="csr")
        spans = np.sqrt(self._forms.power(2) @ reach**2)
        added = len(spans)
        curved = np.flatnonzero(program.curvature)

        # Each square is ½·weight·x[column]², about zero.
        self._columns = np.append(curved, count + np.arange(added))
        self._weights = np.append(program.curvature[curved], np.ones(added))
        spans = np.append(program.scale[curved], spans)
        heights = np.append(self._weights * spans**2, np.full(len(self._rests), program.cost_scale / 100))
        self._first_height = count + added
        none = sp.csr_array((0, count))
        bare = replace(program, curvature=np.zeros(count), bowls=(), cone_squares=none, cone_rows=none)
        bare = replace(bare, cone_upper=np.zeros(0)).with_variables(np.zeros(added), spans[len(curved) :], -np.inf)
        bare = bare.with_variables(np.ones(len(heights)), heights)
        definitions = sp.hstack([self._forms, -sp.eye_array(added)], format="csr")
        at_centre = self._forms @ program.centre
        self.program = bare.with_rows(widened(definitions, len(bare.cost)), at_centre, at_centre)

        centre = self.lifted(program.centre)[self._columns]
        for share in _FIRST_TANGENTS:
            self._touch_squares(centre + share * spans)
        self._surround_discs()
        self.touch(program.centre)

    def lifted(self, x: RealArray) -> RealArray:
        """A point of the convex program as one of this."""
        step = x - self._source.centre
        flat = np.append(x, self._forms @ step)
        rests = [step[bowl.columns] @ rest @ step[bowl.columns] / 2 for bowl, rest in self._bowls()]
        return np.concatenate([flat, self._weights * flat[self._columns] ** 2 / 2, np.maximum(rests, 0)])

    def touch(self, x: RealArray) -> None:
        """Add tangents that make the two programs agree at x."""
        source = self._source
        width = len(self.program.cost)
        self._touch_squares(self.lifted(x)[self._columns])
        for k, (bowl, rest) in enumerate(self._bowls()):
            step = (x - source.centre)[bowl.columns]
            slope = rest @ step
            if slope @ step > 1e-8 * source.cost_scale:
                height = self._first_height + len(self._columns) + k
                row = _spread(np.append(slope, -1.0)[None], np.append(bowl.columns, height), width)
                self._add(row, np.array([slope @ (source.centre[bowl.columns] + step / 2)]))
        used = source.cone_squares @ x**2
        near = used > 0.9 * (source.cone_upper - source.cone_rows @ x)
        self._touch_cones(x[source.cone_squares.indices], np.flatnonzero(near & (used > 0)))

    def _bowls(self) -> zip:
        return zip(self._source.bowls, self._rests, strict=True)

    def _add(self, rows: sp.csr_array, upper: RealArray) -> None:
        self.program = self.program.with_rows(widened(rows, len(self.program.cost)), upper * 0 - np.inf, upper)

    def _touch_squares(self, at: RealArray) -> None:
        touched = np.flatnonzero(self._weights * at**2 > 1e-9 * self._source.cost_scale)
        slopes = (self._weights * at)[touched]
        places = np.tile(np.arange(len(touched)), 2), np.append(self._columns[touched], self._first_height + touched)
        shape = (len(touched), len(self.program.cost))
        self._add(sp.csr_array((np.append(slopes, slopes * 0 - 1), places), shape=shape), slopes * at[touched] / 2)

    def _touch_cones(self, at: RealArray, cones: IntArray) -> None:
        """`at` has a value for each entry of the cones' squares. A disc is touched where the ray to it leaves."""
        source = self._source
        squares = self._source.cone_squares
        owner = row_of_entries(squares)
        used = np.bincount(owner, squares.data * at**2, squares.shape[0])
        plain = (np.diff(source.cone_rows.indptr) == 0) & (used > 0)
        stretch = np.sqrt(np.divide(np.maximum(source.cone_upper, 0), used, out=np.ones(len(used)), where=plain))
        slopes = sp.csr_array((2 * squares.data * at * stretch[owner], squares.indices, squares.indptr), squares.shape)
        self._add((slopes + source.cone_rows)[cones], (source.cone_upper + used * stretch**2)[cones])

    def _surround_discs(self) -> None:
        """A polygon about each disc, finest near the centre's direction, without the sides that bounds cut off."""
        source = self._source
        squares = self._source.cone_squares
        is_disc = (np.diff(squares.indptr) == 2) & (np.diff(source.cone_rows.indptr) == 0) & (source.cone_upper > 0)
        discs = np.flatnonzero(is_disc)
        entries = squares.indptr[discs] + np.arange(2)[:, None]
        columns = squares.indices[entries]
        radii = np.sqrt(source.cone_upper[discs] / squares.data[entries])
        lower, upper, centre = (part[columns] / radii for part in (source.lower, source.upper, source.centre))
        for turn in _FIRST_TURNS:
            angle = np.arctan2(centre[1], centre[0]) + turn
            normal = np.array([np.cos(angle), np.sin(angle)])
            farthest = (normal * np.clip(np.where(normal > 0, upper, lower), -9, 9)).sum(axis=0)
            at = np.zeros(squares.nnz)
            at[entries] = normal * radii
            self._touch_cones(at, discs[farthest > 1 + 1e-6])


def _spread(dense: RealArray, columns: IntArray, width: int) -> sp.csr_array:
    starts = np.arange(len(dense) + 1) * len(columns)
    matrix = sp.csr_array((dense.flatten(), np.tile(columns, len(dense)), starts), shape=(len(dense), width))
    matrix.eliminate_zeros()
    return matrix
