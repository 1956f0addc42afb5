"""OpenDSS's load models as voltage laws, and its loads as branches."""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...errors import InputError
from ...feeder.arrays import BASE_KVA, GROUND, ComplexArray, IntArray, RealArray
from ...feeder.elements import Branch
from ...feeder.loads import CONSTANT_IMPEDANCE, CONSTANT_POWER, LoadBranch, Piece, VoltageLaw
from .branches import Numbering
from .engine import Engine, Properties, activate, objects, run
from .syntax import command

_NOTHING: Piece = (0, 0, 0, 0)
_CONSTANT_CURRENT: Piece = (0, 1, 0, 0)
_EXPONENTIAL: Piece = (0, 0, 0, 1)
_SOLID_GROUND_SIEMENS = 1e6
_FIXED_KVAR_MODELS = (6, 7)
_JUMPING_MODELS = (3, 4, 6)


@dataclass(frozen=True)
class Load:
    name: str
    nominal_kva: complex
    growth: float  # by the circuit's year
    status: str  # "variable", "fixed" or "exempt"
    shapes: dict[str, str]  # by "daily", "yearly" or "duty"
    kvar_per_kw: float  # where a shape gives kW alone
    jumps: bool  # its power is not continuous at vminpu and vmaxpu


@dataclass(frozen=True)
class LoadTable:
    """The circuit's loads, and which of the feeder's load branches make up each."""

    loads: list[Load]
    owner: IntArray  # (branches,), the load's index
    share: RealArray  # (branches,), of its load's power
    unscaled: IntArray  # the branches that hold a reactive power that no multiplier reaches

    @property
    def nominal_kva(self) -> ComplexArray:
        return np.array([load.nominal_kva for load in self.loads], dtype=complex)


def connection(element: Properties, nodes: IntArray) -> tuple[IntArray, float]:
    """The (phases, 2) nodes of a load or a device, and the rated volts across each pair."""
    phases = element["phases"]
    delta = element["conn"] == "delta"
    ends = nodes.tolist()
    others = (ends[1:] + ends[:1])[:phases] if delta else ends[-1:] * phases
    volts = 1e3 * element["kv"] / (math.sqrt(3) if not delta and phases in (2, 3) else 1.0)
    return np.array([ends[:phases], others]).T, volts


def nodes_of_closed(engine: Engine, numbering: Numbering, name: str) -> IntArray:
    element = activate(engine, name)
    if element.IsOpen(1, 0):
        raise InputError(
            f"{name}: its terminal is open, which versions of OpenDSS treat differently. "
            f'Close it, or take it out of service with "disable {name}".'
        )
    return numbering.nodes_of(element)


def shapes_of(element: Properties, prefix: str = "") -> dict[str, str]:
    return {kind: element[prefix + kind] for kind in ("daily", "yearly", "duty") if element.get(prefix + kind)}


def read_loads(engine: Engine, numbering: Numbering) -> tuple[list[LoadBranch], LoadTable, list[Branch]]:
    """The loads' branches, their table, and the links that ground their star points."""
    found = _enabled_loads(engine)
    with_power_factor = _keeping_power_factor(engine, found)
    solution = engine.ActiveCircuit.Solution
    growth_shapes = objects(engine, "growthshape")
    year = solution.Year
    yearly_factor = 1 + solution.pctGrowth / 100
    loads: list[Load] = []
    branches: list[LoadBranch] = []
    unscaled: list[int] = []
    owner = []
    share = []
    links = []
    for name, load in found.items():
        nodes = nodes_of_closed(engine, numbering, name)
        pairs, rated_volts = connection(load, nodes)
        kva = complex(load["kw"], load["kvar"])
        status = load["status"].lower()
        if not (rated_volts > 0 and cmath.isfinite(kva)):
            raise InputError(
                f"{name}: it needs a positive kV and a finite power; it has {load['kv']:g} kV and {kva:g}."
            )
        if load["model"] == 8 and not any(load["zipv"]):
            raise InputError(f"{name}: model=8 needs its zipv coefficients.")
        base_volts = numbering.volts_at(nodes[0]) or numbering.base_volts(nodes, 1)[0]
        rated_pu = np.float64(rated_volts / base_volts)  # a checkpoint's digest tells this type from a float
        power_pu = kva / BASE_KVA / len(pairs)
        band = (load["vlowpu"], load["vminpu"], load["vmaxpu"])
        growth = _growth(year, yearly_factor, growth_shapes.get(f"growthshape.{load['growth']}"))
        parts = [
            (growth * power_pu, _law(load["model"], band, (load["cvrwatts"], load["cvrvars"]), tuple(load["zipv"])))
        ]
        if load["model"] in _FIXED_KVAR_MODELS:
            parts.append((1j * power_pu.imag, _fixed_kvar_law(load["model"], band)))
            unscaled += range(len(branches) + len(pairs), len(branches) + 2 * len(pairs))
        for power, law in parts:
            branches += [LoadBranch(name, (a, b), rated_pu, power, law) for a, b in pairs.tolist()]
        owner += [len(loads)] * len(pairs) * len(parts)
        share += [1 / len(pairs)] * len(pairs) * len(parts)
        pf = load["pf"] if name in with_power_factor else 1.0
        ratio = math.copysign(math.tan(math.acos(min(abs(pf), 1))), pf)
        loads.append(Load(name, kva, growth, status, shapes_of(load), ratio, load["model"] in _JUMPING_MODELS))
        if load["conn"] == "wye" and nodes[-1] != GROUND and load["rneut"] == load["xneut"] == 0:
            links.append(_grounding(name, nodes[-1], numbering.volts_at(nodes[-1])))
    table = LoadTable(loads, np.array(owner, dtype=int), np.array(share, dtype=float), np.array(unscaled, dtype=int))
    return branches, table, links


def _enabled_loads(engine: Engine) -> dict[str, Properties]:
    """The properties that count here. Asking for each takes a quarter of the time of OpenDSS's JSON of them all."""
    circuit = engine.ActiveCircuit
    found = {}
    for load in circuit.Loads:
        if circuit.ActiveCktElement.Enabled:
            found[f"load.{load.Name}"] = {
                "phases": load.Phases,
                "conn": "delta" if load.IsDelta else "wye",
                "kv": load.kV,
                "kw": load.kW,
                "kvar": load.kvar,
                "pf": load.PF,
                "status": load.Status.name,
                "model": int(load.Model),
                "zipv": load.ZIPV.tolist(),
                "cvrwatts": load.CVRwatts,
                "cvrvars": load.CVRvars,
                "vlowpu": float(circuit.ActiveCktElement.Properties("vlowpu").Val),
                "vminpu": load.Vminpu,
                "vmaxpu": load.Vmaxpu,
                "rneut": load.Rneut,
                "xneut": load.Xneut,
                "growth": load.Growth,
                "daily": load.daily,
                "yearly": load.Yearly,
                "duty": load.duty,
            }
    return found


def _keeping_power_factor(engine: Engine, loads: dict[str, Properties]) -> set[str]:
    """The loads with a shape in kW whose power factor was given. Leaves their powers changed.

    OpenDSS lists a power factor after every kW, given or not. Only the assignment of such a shape shows which it is.
    """
    in_kw = {shape.Name for shape in engine.ActiveCircuit.LoadShapes if shape.UseActual}
    if not in_kw:
        return set()
    shapes = {name: shape for name, load in loads.items() for shape in shapes_of(load).values() if shape in in_kw}
    run(engine, [command(name, {"duty": shape}) for name, shape in shapes.items()])
    typed = objects(engine, "load", typed_only=True)
    return {name for name in shapes if "pf" in typed[name]}


def _growth(year: int, yearly_factor: float, shape: Properties | None) -> float:
    """A growth shape lists the years from which each yearly factor holds. It starts from 1 in the first of them."""
    if not year or not shape:
        return yearly_factor ** (year - 1) if year else 1.0
    if not shape["year"]:
        return 1.0
    years = np.arange(shape["year"][0], year)
    return float(np.prod(np.array(shape["mult"])[np.searchsorted(shape["year"], years, side="right") - 1]))


def _grounding(name: str, node: int, base_volts: float) -> Branch:
    admittance = _SOLID_GROUND_SIEMENS * base_volts**2 / (1e3 * BASE_KVA) * np.array([[1, -1], [-1, 1]], dtype=complex)
    base_amps = np.full(2, 1e3 * BASE_KVA / base_volts)
    return Branch(name, "line", np.array([node, GROUND]), admittance, base_amps, np.full(2, np.inf), 2)


@lru_cache(maxsize=256)
def _law(model: int, band: tuple[float, float, float], cvr: tuple[float, float], zipv: tuple[float, ...]) -> VoltageLaw:
    """Every model is an impedance below `vlowpu` and above `vmaxpu`, and blends into it below `vminpu`."""
    low, least, most = band
    impedance = np.array([CONSTANT_IMPEDANCE] * 4, dtype=float)
    top = most or 1.0
    power = np.array([CONSTANT_IMPEDANCE, _blend(band, 1 / (least or 1)), CONSTANT_POWER, (0, 0, top**-2, 0)])
    current = np.array([CONSTANT_IMPEDANCE, _blend(band, 1.0), _CONSTANT_CURRENT, (0, 0, 1 / top, 0)])

    def power_but(middle: Piece) -> RealArray:
        return np.array([power[0], power[1], middle, power[3]])

    def mixed(z: float, i: float, p: float) -> RealArray:
        return np.vstack([impedance[0], (z * impedance + i * current + p * power)[1:]])

    if model in _FIXED_KVAR_MODELS:
        active = np.array([CONSTANT_IMPEDANCE, (0, 0, (least or 1) ** -2, 0), CONSTANT_POWER, power[3]])
        reactive = np.array([CONSTANT_IMPEDANCE, _NOTHING, _NOTHING, _NOTHING], dtype=float)
    else:
        active, reactive = {
            1: (power, power),
            3: (power, power_but(CONSTANT_IMPEDANCE)),
            4: (power_but(_EXPONENTIAL), power_but(_EXPONENTIAL)),
            5: (current, current),
            8: (mixed(*zipv[:3]), mixed(*zipv[3:6])),
        }.get(model, (impedance, impedance))
    return VoltageLaw(
        (low, least, most),
        tuple(map(tuple, active.tolist())),
        tuple(map(tuple, reactive.tolist())),
        cvr if model == 4 else (0.0, 0.0),
        max(zipv[6], 0.0) if model == 8 else 0.0,
    )


def _blend(band: tuple[float, float, float], current_at_least: float) -> Piece:
    """The current runs in a straight line from the impedance's at `vlowpu` to the model's own at `vminpu`."""
    low, least, _ = band
    slope = (current_at_least - low) / (least - low) if least > low else 0.0
    return (0, low * (1 - slope), slope, 0)


def _fixed_kvar_law(model: int, band: tuple[float, float, float]) -> VoltageLaw:
    middle = CONSTANT_POWER if model == 6 else CONSTANT_IMPEDANCE
    return VoltageLaw(band, (_NOTHING,) * 4, (_NOTHING, CONSTANT_IMPEDANCE, middle, CONSTANT_IMPEDANCE))
