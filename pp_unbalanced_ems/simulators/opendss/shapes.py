"""The circuit's own time series: load, price and temperature shapes, and the demand that follows from them."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import EmsWarning, InputError, some_of
from ...feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ...feeder.loads import Demand, LoadSet
from ...profiles.limits import MOST_PERIODS
from ...profiles.table import Profiles
from .engine import Engine, objects
from .loads import Load, LoadTable

_YEAR_HOURS = 8700  # a shape at least this long follows the calendar


@dataclass(frozen=True)
class Shape:
    values: ComplexArray  # (points,); the real part is for P and the imaginary part for Q
    interval_hours: float
    hours: RealArray | None  # of the points, if they have no fixed interval
    actual: bool = False  # in kW and kvar, not as multipliers

    @property
    def duration_hours(self) -> float:
        return self.interval_hours * len(self.values) if self.hours is None else float(self.hours[-1])

    def on(self, profiles: Profiles) -> ComplexArray:
        """Its mean over each period; it repeats. OpenDSS takes point k for the step that ends at k intervals."""
        starts = profiles.clock_hours
        if profiles.times is not None and self.duration_hours >= _YEAR_HOURS:
            starts = starts + 24 * (profiles.times[0].dayofyear - 1)
        if self.hours is not None:
            ends = starts + profiles.step_hours
            ends = ends - self.duration_hours * (np.ceil(ends / self.duration_hours - 1e-12) - 1)
            return np.interp(ends, self.hours, self.values)
        count = len(self.values)
        width = profiles.step_hours / self.interval_hours
        first = starts / self.interval_hours
        point = np.floor(first + 1e-9)
        if (first + width <= point + 1 + 1e-9).all():
            return self.values[point.astype(int) % count]
        totals = np.append(0, np.cumsum(self.values))
        rounds, rest = np.divmod([first, first + width], count)
        before, after = rounds * totals[-1] + np.interp(rest, np.arange(count + 1), totals)
        return (after - before) / width


class Shapes:
    """All shapes by names such as "loadshape.day", and which of an element's three counts."""

    def __init__(self, engine: Engine, mode: str, assigned: list[Mapping[str, str]]) -> None:
        self.by_name: dict[str, Shape] = {}
        for name, active, reactive, interval_hours, hours, actual in _tables(engine):
            if len(active) and (interval_hours > 0 or (len(hours) == len(active) and hours[-1] > 0)):
                given = len(reactive) == len(active) and (len(reactive) > 1 or reactive[0] != 0)
                values = active + 1j * (reactive if given else active * (not actual))
                self.by_name[name] = Shape(values, interval_hours, None if interval_hours > 0 else hours, actual)
        present = [kind for kind in ("daily", "yearly", "duty") if any(kind in shapes for shapes in assigned)]
        self.kind = next((kind for kind in present if mode.lower().startswith(kind)), (*present, "daily")[0])

    def chosen(self, assigned: Mapping[str, str], kind: str = "loadshape") -> str | None:
        """The shape that an element follows. Without a yearly or duty shape it takes its daily one."""
        name = assigned.get(self.kind) or assigned.get("daily")
        return f"{kind}.{name}" if f"{kind}.{name}" in self.by_name else None

    def periods(self, used: set[str], step_minutes: float | None) -> Profiles:
        """Periods as short as the finest of some shapes, for as long as the longest."""
        shapes = [self.by_name[name] for name in used]
        if not shapes:
            return Profiles(1, step_minutes or 60.0)
        step_minutes = step_minutes or round(60 * min(shape.interval_hours or 1.0 for shape in shapes), 9)
        longest_minutes = 60 * max(shape.duration_hours for shape in shapes)
        periods = max(int(np.ceil(longest_minutes / step_minutes - 1e-6)), 1)
        if periods > MOST_PERIODS:
            raise InputError(
                f"The circuit's shapes ({some_of(sorted(used))}) make {periods:,} periods of {step_minutes:g} minutes, "
                f"and the most is {MOST_PERIODS:,}. Give a longer step_minutes, or profiles."
            )
        return Profiles(periods, step_minutes)


def _tables(engine: Engine) -> Iterator[tuple[str, RealArray, RealArray, float, RealArray, bool]]:
    """Each shape's name, P and Q values, interval, hours, and whether it is in kW."""
    for shape in engine.ActiveCircuit.LoadShapes:
        yield (
            f"loadshape.{shape.Name}",
            shape.Pmult[: shape.Npts],
            shape.Qmult,
            shape.HrInterval,
            shape.TimeArray,
            shape.UseActual,
        )
    for kind, key in (("priceshape", "price"), ("tshape", "temp")):
        for name, shape in objects(engine, kind).items():
            values, hours = (np.array(shape[part] or [], dtype=float) for part in (key, "hour"))
            yield name, values, np.zeros(0), shape["interval"], hours, False


def demand_over_time(
    table: LoadTable, branches: LoadSet, shapes: Shapes | None, profiles: Profiles, multiplier: RealArray
) -> Demand:
    """The loads under OpenDSS's `loadmult`, given here for each period, and their shapes if those count."""
    rows: dict[tuple[str | None, bool, float], int] = {(None, False, 0.0): 0}
    row_of_load = []
    in_kw = []
    for load in table.loads:
        name = shapes.chosen(load.shapes) if shapes and load.status != "fixed" else None
        actual = bool(shapes and name and shapes.by_name[name].actual)
        key = (name, follows_multiplier(load, shapes), load.kvar_per_kw if actual else 0.0)
        row_of_load.append(rows.setdefault(key, len(rows)))
        in_kw.append(actual)

    multipliers = np.full((len(rows), profiles.periods), 1 + 1j)
    for (name, scaled, kvar_per_kw), row in rows.items():
        if shapes and name:
            values = shapes.by_name[name].on(profiles)
            if not np.isfinite(values).all():
                raise InputError(f"{name}: it holds a value that is not a finite number.")
            multipliers[row] = np.where(values.imag == 0, values * complex(1, kvar_per_kw), values)
        if scaled:
            multipliers[row] *= multiplier
    branch_rows = np.array(row_of_load, dtype=int)[table.owner]
    power_pu = np.where(np.array(in_kw, dtype=bool)[table.owner], (1 + 1j) * table.share / BASE_KVA, branches.power_pu)
    branch_rows[table.unscaled] = 0
    power_pu[table.unscaled] = branches.power_pu[table.unscaled]
    return Demand(power_pu, branch_rows, multipliers)


def follows_multiplier(load: Load, shapes: Shapes | None) -> bool:
    """Whether `loadmult` reaches the load. OpenDSS's yearly mode exempts none but the fixed."""
    name = shapes.chosen(load.shapes) if shapes else None
    if shapes and name and shapes.by_name[name].actual:
        return False
    return load.status == "variable" or (load.status == "exempt" and shapes is not None and shapes.kind == "yearly")


def warn_of_unscaled(table: LoadTable, shapes: Shapes | None) -> None:
    names = [load.name for load in table.loads if not follows_multiplier(load, shapes)]
    if names:
        warnings.warn(
            f"loads.scale does not reach {some_of(names)}: as with OpenDSS's loadmult, loads with status=fixed, "
            'status=exempt or a shape in kW keep their power. "batchedit load..* status=variable" frees them.',
            EmsWarning,
            stacklevel=2,
        )
