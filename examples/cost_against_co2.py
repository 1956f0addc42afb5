"""The front of cost against CO2 on the 18 and 30-bus systems of alsaheal_2024.py, beside the paper's knees.

python examples/cost_against_co2.py          # 18 buses: 4 points, and a day in 12-hour periods
python examples/cost_against_co2.py --full   # both systems: 50 points, 2-hour periods, as in docs/pareto.md
"""

import argparse

from alsaheal_2024 import microgrid

PAPER = {"case18": "-66% CO2 for +19% cost", "case30": "-50% CO2 for +12% cost"}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--full", action="store_true", help="both systems, 50 points and 2-hour periods")
parser.add_argument("--checkpoint", help="a folder from which an interrupted run goes on")
arguments = parser.parse_args()
systems, step_hours, points = (PAPER, 2, 50) if arguments.full else (["case18"], 12, 4)

for system in systems:
    checkpoint = arguments.checkpoint and f"{arguments.checkpoint}/{system}"
    front = microgrid(system, step_hours).pareto(points=points, checkpoint=checkpoint)
    table = front.table.assign(shed_kwh=[result.summary()["shed_kwh"] for result in front.results])
    change = table.loc[table.knee, ["cost", "emissions"]].iloc[0] / table.loc[0, ["cost", "emissions"]] - 1
    print(f"\n{system}, in {front.seconds:.0f} s\n{table.round(1).to_string(index=False)}")
    print(f"Knee: {change.emissions:+.0%} CO2 for {change.cost:+.0%} cost. The paper's: {PAPER[system]}.", flush=True)
