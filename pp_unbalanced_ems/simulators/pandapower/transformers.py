"""Transformers by symmetrical component, as pandapower's T model has them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...feeder.arrays import BoolArray, ComplexArray, RealArray
from .buses import Buses
from .sequences import balanced, opened, two_port
from .tables import Net, complexes, flags, numbers, phasors, refuse, texts, warn

_RATIO_CHANGERS = ("Ratio", "Symmetrical")
_ZIGZAG = 1.1547  # runpp_3ph's factor on the zero-sequence admittance of a Yzn transformer
_SIDES = ("hv", "mv", "lv")


class Windings(NamedTuple):
    """At the present taps."""

    hv_pu: RealArray  # the winding's voltage over its bus's
    lv_pu: RealArray
    shift: RealArray  # radians

    @property
    def ratio(self) -> ComplexArray:
        return self.hv_pu / self.lv_pu * np.exp(1j * self.shift)


def trafo_admittances(net: Net, buses: Buses, three_phase: bool) -> ComplexArray:
    _warn_of_idle_taps(net, buses, "trafo")
    trafo = _with_characteristics(net)
    kv = buses.kv[buses.ends["trafo"]]
    windings = _windings(trafo, kv)
    positive = _positive_sequence(trafo, windings)
    admittances = balanced(_behind(positive, windings.ratio))
    if three_phase:
        admittances[0] = _behind(_zero_sequence(net, buses, windings), windings.ratio)
        admittances[2] = _behind(positive, windings.ratio.conj())
    return admittances


def trafo3w_admittances(net: Net, buses: Buses, three_phase: bool) -> ComplexArray:
    """Three two-winding transformers around a star point, which is then eliminated. For balanced nets alone."""
    frame = net.trafo3w
    kv = buses.kv[buses.ends["trafo3w"]]
    _warn_of_idle_taps(net, buses, "trafo3w")
    for column in ("tap_dependency_table", "tap_at_star_point"):
        refuse(net, "trafo3w", flags(frame, column) & buses.energised("trafo3w"), f"{column} is not modelled.")
    mva = np.array([numbers(frame, f"sn_{side}_mva") for side in _SIDES])
    # The short-circuit voltages are those of hv-mv, mv-lv and lv-hv, each on the smaller rating of its pair.
    vk, vkr = (np.array([numbers(frame, f"{key}_{side}_percent") for side in _SIDES]) for key in ("vk", "vkr"))
    pairs = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / np.minimum(mva, np.roll(mva, -1, axis=0))
    legs = (pairs + np.roll(pairs, 1, axis=0) - np.roll(pairs, -1, axis=0)) / 2 * mva
    loss_side = texts(frame, "loss_side") if "loss_side" in frame else np.full(len(frame), "hv")
    star = np.zeros((len(frame), 4, 4), dtype=complex)
    for k, side in enumerate(_SIDES):
        leg = frame.assign(
            sn_mva=mva[k],
            vk_percent=np.copysign(np.abs(legs[k]), legs[k].imag),
            vkr_percent=legs[k].real,
            vn_lv_kv=frame[f"vn_{side}_kv"],
            shift_degree=numbers(frame, f"shift_{side}_degree", 0),
            tap_side=np.where(texts(frame, "tap_side") == side, "lv" if k else "hv", ""),
            **{key: numbers(frame, key) * (loss_side == side) for key in ("pfe_kw", "i0_percent")},
        )
        windings = _windings(leg, kv[:, [0, k]])
        ends = np.array([3, k] if k else [0, 3])
        star[:, ends[:, None], ends] += _behind(_positive_sequence(leg, windings), windings.ratio)
    return opened(balanced(star), np.tile([True, True, True, False], (len(frame), 1)))[..., :3, :3]


def plain_tap_changers(net: Net, table: str, three_phase: bool) -> BoolArray:
    """The transformers whose tap changes the ratio of one winding and nothing else."""
    trafo = net[table]
    sides = _SIDES if table == "trafo3w" else ("hv", "lv")
    plain = np.isin(texts(trafo, "tap_changer_type"), _RATIO_CHANGERS) & np.isin(texts(trafo, "tap_side"), sides)
    plain &= flags(trafo, "tap_step_percent") & ~flags(trafo, "tap_step_degree") & ~flags(trafo, "tap_dependency_table")
    plain &= np.isfinite(sum(numbers(trafo, f"tap_{key}") for key in ("pos", "neutral", "min", "max")))
    return plain & ~(three_phase & (_neutral_ohms(trafo) != 0))


def _warn_of_idle_taps(net: Net, buses: Buses, table: str) -> None:
    frame = net[table]
    for tap in ("tap", "tap2"):
        moved = np.abs(numbers(frame, f"{tap}_pos") - numbers(frame, f"{tap}_neutral", 0)) > 0
        moved &= flags(frame, f"{tap}_step_percent") | flags(frame, f"{tap}_step_degree")
        typed = np.isin(texts(frame, f"{tap}_changer_type"), (*_RATIO_CHANGERS, "Ideal"))
        warn(
            net,
            table,
            moved & ~typed & ~flags(frame, "tap_dependency_table") & buses.energised(table),
            f"pandapower ignores {tap}_pos without a {tap}_changer_type, and so does the study. "
            f'Set {tap}_changer_type = "Ratio" to make it count.',
        )


def _with_characteristics(net: Net) -> pd.DataFrame:
    """`net.trafo` with the values that its characteristic table has for the present taps."""
    trafo = net.trafo
    tabled = flags(net.trafo, "tap_dependency_table")
    if not tabled.any():
        return trafo
    keys = ["id_characteristic", "step"]
    table = net.get("trafo_characteristic_table", pd.DataFrame(columns=keys))
    wanted = pd.DataFrame(
        zip(numbers(trafo, "id_characteristic_table"), numbers(trafo, "tap_pos"), strict=True), columns=keys
    )
    found = wanted.merge(table.astype(dict.fromkeys(keys, float)).drop_duplicates(keys, keep="last"), how="left")
    lost = tabled & np.isnan(numbers(found, "voltage_ratio"))
    refuse(net, "trafo", lost, "net.trafo_characteristic_table has no row for its tap_pos.")
    taps_in_use = wanted[tabled].groupby("id_characteristic").step.transform("nunique")
    mixed = np.flatnonzero(tabled)[taps_in_use > 1]
    refuse(net, "trafo", mixed, "pandapower gives all users of a characteristic one tap_pos. Give each its own.")
    side = texts(trafo, "tap_side")
    changes = {key: numbers(found, key) for key in ("vk_percent", "vkr_percent")}
    for end in ("hv", "lv"):
        changes[f"vn_{end}_kv"] = numbers(trafo, f"vn_{end}_kv") * np.where(side == end, found.voltage_ratio, 1)
    changes["shift_degree"] = numbers(trafo, "shift_degree", 0) + _direction(side) * numbers(found, "angle_deg")
    changes["tap_pos"] = numbers(trafo, "tap_neutral")
    return trafo.assign(**{key: np.where(tabled, values, numbers(trafo, key)) for key, values in changes.items()})


def _direction(side: np.ndarray) -> RealArray:
    return 1.0 * (side == "hv") - (side == "lv")


def _windings(trafo: pd.DataFrame, bus_kv: RealArray) -> Windings:
    hv_pu = numbers(trafo, "vn_hv_kv") / bus_kv[:, 0]
    lv_pu = numbers(trafo, "vn_lv_kv") / bus_kv[:, 1]
    shift = np.radians(numbers(trafo, "shift_degree", 0))
    for tap in ("tap", "tap2"):
        kind = texts(trafo, f"{tap}_changer_type")
        side = texts(trafo, f"{tap}_side")
        steps = np.nan_to_num(numbers(trafo, f"{tap}_pos") - numbers(trafo, f"{tap}_neutral"))
        boost = steps * numbers(trafo, f"{tap}_step_percent", 0) / 100
        angle = np.radians(numbers(trafo, f"{tap}_step_degree", 0))
        factor = np.where(np.isin(kind, _RATIO_CHANGERS), 1 + boost * np.exp(1j * angle), 1)
        turned = np.where(angle != 0, steps * angle, 2 * np.arcsin(boost / 2))
        shift = shift + _direction(side) * np.where(kind == "Ideal", turned, np.angle(factor))
        hv_pu, lv_pu = (pu * np.where(side == end, np.abs(factor), 1) for pu, end in ((hv_pu, "hv"), (lv_pu, "lv")))
    return Windings(hv_pu, lv_pu, shift)


def _leakage(trafo: pd.DataFrame, vk_percent: RealArray, vkr_percent: RealArray, windings: Windings) -> ComplexArray:
    """In 1/MVA, on the low-voltage bus."""
    percent = vkr_percent + 1j * np.sign(vk_percent) * np.sqrt(vk_percent**2 - vkr_percent**2)
    return percent / 100 * windings.lv_pu**2 / (numbers(trafo, "sn_mva") * numbers(trafo, "parallel", 1))


def _tee(hv_leg: ComplexArray, lv_leg: ComplexArray, magnetising: ComplexArray) -> ComplexArray:
    """Two impedances with an admittance to ground between them."""
    through = 1 / (hv_leg + lv_leg + hv_leg * lv_leg * magnetising)
    return two_port(through * (1 + lv_leg * magnetising), -through, -through, through * (1 + hv_leg * magnetising))


def _behind(admittance: ComplexArray, ratio: ComplexArray) -> ComplexArray:
    """With an ideal transformer at the high-voltage end."""
    scale = np.column_stack([1 / ratio, np.ones(len(ratio))])
    return scale.conj()[:, :, None] * admittance * scale[:, None, :]


def _positive_sequence(trafo: pd.DataFrame, windings: Windings) -> ComplexArray:
    leakage = _leakage(trafo, numbers(trafo, "vk_percent"), numbers(trafo, "vkr_percent"), windings)
    iron_mw = numbers(trafo, "pfe_kw") / 1000
    idle_mva = numbers(trafo, "i0_percent") / 100 * numbers(trafo, "sn_mva")
    magnetising = iron_mw - 1j * np.sqrt(np.maximum(idle_mva**2 - iron_mw**2, 0))
    hv_leg = complexes(
        leakage.real * numbers(trafo, "leakage_resistance_ratio_hv", 0.5),
        leakage.imag * numbers(trafo, "leakage_reactance_ratio_hv", 0.5),
    )
    return _tee(hv_leg, leakage - hv_leg, magnetising * numbers(trafo, "parallel", 1) / windings.lv_pu**2)


def _neutral_ohms(trafo: pd.DataFrame) -> ComplexArray:
    return numbers(trafo, "rn_ohm", 0) + 1j * numbers(trafo, "xn_ohm", 0)


def _zero_sequence(net: Net, buses: Buses, windings: Windings) -> ComplexArray:
    trafo = net.trafo
    energised = buses.energised("trafo")
    group = np.char.lower(texts(trafo, "vector_group"))
    kv = buses.kv[buses.ends["trafo"]]
    percents = []
    for key in ("vk", "vkr"):  # runpp_3ph falls back on the positive sequence where a whole vector group has zeros
        given = numbers(trafo, f"{key}0_percent")
        unset = ~np.isin(group, group[np.abs(given) > 1e-8])
        percents.append(np.where(unset, numbers(trafo, f"{key}_percent"), given))
    leakage = _leakage(trafo, percents[0], percents[1], windings)
    magnetising = phasors(
        np.abs(leakage) * numbers(trafo, "mag0_percent") / 100, np.arctan2(1, numbers(trafo, "mag0_rx"))
    )
    leakage += _neutral_ohms(trafo) / np.where(group == "ynyn", kv[:, 0], kv[:, 1]) ** 2
    hv_leg = numbers(trafo, "si0_hv_partial") * leakage
    tee = _tee(hv_leg, leakage - hv_leg, 1 / magnetising)

    through = -tee[:, 0, 1]
    hv_shunt, lv_shunt = tee.sum(axis=2).T
    zigzag = _ZIGZAG * net.sn_mva * (through * hv_shunt / (through + hv_shunt) + lv_shunt)
    grounding = two_port(0 * zigzag, 0 * zigzag, 0 * zigzag, np.where(group == "yzn", zigzag, tee[:, 1, 1]))
    warn(
        net,
        "trafo",
        energised & (group == "yzn") & (net.sn_mva != 1),
        f"runpp_3ph multiplies the zero-sequence admittance of a Yzn transformer by net.sn_mva, here {net.sn_mva:g}, "
        "and so does the study. Set net.sn_mva = 1.",
    )
    earthed = energised & (_neutral_ohms(trafo) != 0)
    warn(net, "trafo", earthed, "runpp_3ph takes a third of rn_ohm and xn_ohm, and so does the study.")
    return np.where((group == "ynyn")[:, None, None], tee, grounding)
