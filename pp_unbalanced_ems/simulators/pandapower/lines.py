"""Lines, impedances, xwards and switches with an impedance, by symmetrical component."""

import numpy as np

from ...feeder.arrays import ComplexArray
from .buses import Buses
from .sequences import balanced, pi_section, two_port
from .tables import Net, complexes, flags, numbers, warn

_SWITCH_R_OVER_X = 2.0  # pandapower's default


def line_admittances(net: Net, buses: Buses, three_phase: bool) -> ComplexArray:
    line = net.line
    kv_squared = buses.kv[buses.ends["line"][:, 0]] ** 2
    km = numbers(line, "length_km")
    parallel = numbers(line, "parallel", 1)

    def section(zero: str, leak_us_per_km: ComplexArray) -> ComplexArray:
        ohms = complexes(*(numbers(line, f"{part}{zero}_ohm_per_km") * km / parallel for part in "rx"))
        siemens_per_km = leak_us_per_km * 1e-6 + 2j * np.pi * net.f_hz * numbers(line, f"c{zero}_nf_per_km") * 1e-9
        return pi_section(kv_squared / ohms, kv_squared * siemens_per_km * km * parallel)

    admittances = balanced(section("", numbers(line, "g_us_per_km", 0) + 0j))
    if three_phase:
        admittances[0] = section("0", np.zeros(len(line), dtype=complex))
        leaky = flags(line, "g0_us_per_km") & buses.energised("line")
        warn(net, "line", leaky, "runpp_3ph ignores g0_us_per_km, and so does the study.")
    return admittances


def impedance_admittances(net: Net, buses: Buses, three_phase: bool) -> ComplexArray:
    frame = net.impedance
    mva = numbers(net.impedance, "sn_mva")

    shunt_mva = 9 * mva if three_phase else mva

    def shunt(end: str) -> ComplexArray:
        return complexes(*(numbers(frame, f"{part}{end}_pu", 0) * shunt_mva for part in "gb"))

    def section(zero: str) -> ComplexArray:
        forth, back = (
            1 / complexes(*(numbers(frame, f"{part}{way}{zero}_pu") / mva for part in "rx")) for way in ("ft", "tf")
        )
        return two_port(forth + shunt(f"f{zero}"), -forth, -back, back + shunt(f"t{zero}"))

    admittances = balanced(section(""))
    if three_phase:
        admittances[0] = section("0")
        shunted = np.any([shunt(end) for end in ("f", "t", "f0", "t0")], axis=0) & buses.energised("impedance")
        warn(
            net, "impedance", shunted, "runpp_3ph takes its shunt parts nine times, and so does the study. Use a shunt."
        )
    return admittances


def xward_admittances(net: Net, buses: Buses) -> ComplexArray:
    """Of `buses.xward_rows`, from the bus to the inner source."""
    ohms = complexes(numbers(net.xward, "r_ohm"), numbers(net.xward, "x_ohm"))[buses.xward_rows]
    return balanced(pi_section(buses.kv[buses.inner] ** 2 / ohms, 0 * ohms))


def switch_admittances(net: Net, buses: Buses, three_phase: bool) -> ComplexArray:
    """Of `buses.switch_rows`."""
    ohms = numbers(net.switch, "z_ohm")[buses.switch_rows] * np.exp(1j * np.arctan2(1, _SWITCH_R_OVER_X))
    if three_phase:
        ohms /= 3
        advice = "runpp_3ph takes a third of z_ohm, and so does the study. Use a line for the whole impedance."
        warn(net, "switch", buses.switch_rows, advice)
    return balanced(pi_section(buses.kv[buses.switch_ends[:, 0]] ** 2 / ohms, 0 * ohms))
