"""What reading and replaying a circuit cost, as multiples of what OpenDSS itself needs.

python benchmarks/opendss.py [MASTER.dss]
"""

import sys
import time
from pathlib import Path

import dss
import numpy as np

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.devices.placement import Placed
from pp_unbalanced_ems.feeder.terminals import connect
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.simulators.opendss import OpenDSS
from pp_unbalanced_ems.simulators.schedule import DeviceSchedule, Schedule

PERIODS, DEVICES = 1000, 35


def seconds(function):
    """Processor time, the best of three."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def random_schedule(simulator):
    random, feeder, profiles = np.random.default_rng(0), simulator.feeder, Profiles(PERIODS, 60.0)
    devices = []
    for node in random.choice(np.flatnonzero(feeder.live & ~feeder.ungrounded), DEVICES, replace=False):
        bus = f"{feeder.nodes.bus[node]}.{feeder.nodes.number[node]}"
        placed = Placed(ems.PV(name=f"pv{node}", bus=bus, kw=20, available=1.0), connect(feeder, bus, None, bus))
        devices.append(DeviceSchedule(placed, random.uniform(0, 19, (1, PERIODS)) * (1 + 0.2j), {}))
    scale, settings = random.uniform(0.3, 1, PERIODS), np.tile(feeder.initial_settings[:, None], PERIODS)
    voltages = np.tile(simulator.power_flows()[0][:, None], PERIODS)
    return Schedule(profiles, simulator.demand(profiles, scale, True), scale, devices, settings, False, voltages)


def main():
    path = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "networks" / "ieee123.dss").resolve()
    engine = dss.DSS.NewContext()
    compiling = seconds(lambda: engine.Text.Commands(f'clear\nredirect "{path}"'))
    reading = seconds(lambda: OpenDSS(path))
    print(f"reading: {reading:.3f} s, {reading / compiling:.1f} times OpenDSS's compile")

    simulator = OpenDSS(path, embed=True)
    schedule = random_schedule(simulator)
    files = simulator.files(schedule)
    script = files["dispatch.dss"].replace("redirect network.dss", files["network.dss"])
    plain = seconds(lambda: engine.Text.Commands(script))
    replay = seconds(lambda: sum(1 for _ in simulator.replay(schedule, range(PERIODS))))
    print(f"replay: {1e3 * replay / PERIODS:.2f} ms a period, {replay / plain:.2f} times dispatch.dss in OpenDSS")


if __name__ == "__main__":
    main()
