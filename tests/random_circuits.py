"""Seeded random OpenDSS circuits that mix what real feeders hold."""

import math
import random
from dataclasses import dataclass

SHAPE_POINTS = 6


@dataclass(frozen=True)
class Bus:
    name: str
    phases: tuple[int, ...]
    kv: float  # line to line
    grounded: bool = True
    neutral: bool = False  # has a node 4
    size_kw: float = 150.0

    def at(self, *nodes):
        return ".".join([self.name, *map(str, nodes or self.phases)])


class RandomCircuit:
    def __init__(self, seed, controls=True, units=True):
        self._random = r = random.Random(seed)
        self._count, self._controls = 0, controls
        self._main_lines = []
        frequency, self._kv = r.choice([50, 60]), r.choice([4.16, 11.0, 12.47])
        self.lines = [
            "clear",
            f"set defaultbasefrequency={frequency}",
            f"new circuit.random basekv=69 pu={self._any(0.99, 1.04)} angle={r.choice([0, 30])} mvasc3=900 mvasc1=800",
            f"new transformer.sub buses=[sourcebus head] conns=[delta wye] kvs=[69 {self._kv}] kvas=[9000 9000] xhl=6",
        ]
        for name in ("a", "b"):
            values = [self._any(0.2, 1.3) for _ in range(SHAPE_POINTS)]
            self.lines.append(f"new loadshape.{name} npts={SHAPE_POINTS} interval=1 mult={values}")
        self.buses = [Bus("head", (1, 2, 3), self._kv)]
        growth = [self._line] * 5 + [self._regulator, self._regulator, self._transformer, self._centre_tap]
        for _ in range(r.randint(8, 16)):
            r.choice(growth)(r.choice([bus for bus in self.buses if bus.kv == self._kv]))
        for bus in self.buses[1:]:
            for _ in range(r.randint(1, 2)):
                self._load(bus)
            if units and r.random() < 0.25:
                self._unit(bus)
        for extra in (self._capacitor, self._capacitor, self._tie, self._dead_section, self._source, self._oddity):
            if r.random() < 0.6:
                extra()
        self.lines += [
            f"set voltagebases=[69 {self._kv} 0.48 0.208]",
            "calcvoltagebases",
            f"set loadmult={self._any(0.5, 1.2)} maxcontroliter=200 maxiterations=100",
        ]

    @property
    def text(self):
        return "\n".join(self.lines) + "\n"

    def _any(self, low, high):
        return round(self._random.uniform(low, high), 4)

    def _name(self, stem):
        self._count += 1
        return f"{stem}{self._count}"

    def _trunk(self):
        return [bus for bus in self.buses if len(bus.phases) == 3 and bus.kv == self._kv]

    def _line(self, start):
        r = self._random
        phases = start.phases if r.random() < 0.7 else tuple(r.sample(start.phases, r.randint(1, len(start.phases))))
        end, name = Bus(self._name("n"), tuple(sorted(phases)), start.kv), self._name("l")
        coupling = [[0.1 * self._any(0.8, 1.2) if j < i else 0.4 for j in range(i + 1)] for i in range(len(phases))]
        matrix = " | ".join(" ".join(f"{value:.4f}" for value in row) for row in coupling)
        data = r.choice([f"rmatrix=[{matrix}] xmatrix=[{matrix}]", "r1=0.3 x1=0.5 r0=0.7 x0=1.4 c1=9 c0=4"])
        data = f"{data} length={self._any(0.2, 1.5) * start.kv / 10}" if r.random() < 0.9 else "switch=yes"
        self.lines.append(
            f"new line.{name} phases={len(phases)} bus1={start.at(*phases)} bus2={end.at(*phases)} {data}"
        )
        self.buses.append(end)
        if phases == (1, 2, 3):
            self._main_lines.append((name, end))

    def _regulator(self, start):
        r, end = self._random, Bus(self._name("r"), start.phases, start.kv)
        ganged = len(start.phases) == 3 and r.random() < 0.5
        self.buses.append(end)
        self._line(end)
        for phases in [start.phases] if ganged else [(phase,) for phase in start.phases]:
            name, kv = self._name("reg"), start.kv if ganged else start.kv / math.sqrt(3)
            self.lines.append(
                f"new transformer.{name} phases={len(phases)} buses=[{start.at(*phases)} {end.at(*phases)}] "
                f"kvs=[{kv} {kv}] kvas=[3000 3000] xhl=0.1 %loadloss=0.01 %imag={r.choice([0, 0.2])}"
            )
            options = [
                f"r={self._any(0, 4)} x={self._any(0, 6)}",
                f"ldc_z={self._any(1, 4)}",
                f"r=5 x=5 vlimit={self._any(123, 126)}",
                f"reversible=yes cogen=yes revvreg={self._any(118, 122)} revthreshold=10 r=1 revr=2 revx=1",
                "reversible=yes revneutral=yes revthreshold=10",
                f"inversetime=yes maxtapchange={r.randint(1, 5)}",
                f"ptphase={r.choice(['max', 'min', len(phases)])}",
                "tapwinding=1",
                f"bus={self.buses[-1].at(*phases)}" if set(phases) <= set(self.buses[-1].phases) else "",
            ]
            volts, band = self._any(114, 127), self._any(1.6, 3)
            self.lines.append(
                f"new regcontrol.{name} transformer={name} winding=2 vreg={volts} band={band}"
                f" ptratio={start.kv / 0.12 / math.sqrt(3)} ctprim=200 delay={r.choice([15, 30, 45])}"
                f" {r.choice(options)} enabled={self._controls}"
            )

    def _transformer(self, start):
        if len(start.phases) < 3:
            return
        r, name = self._random, self._name("t")
        high, low = r.choice([("delta", "wye"), ("wye", "wye"), ("delta", "delta"), ("wye", "delta")])
        four_wire = low == "wye" and r.random() < 0.5
        end = Bus(self._name("s"), (1, 2, 3), 0.48, low == "wye", four_wire, 40.0)
        secondary = end.at(1, 2, 3, 4) if four_wire else end.name
        self.lines.append(
            f"new transformer.{name} buses=[{start.name} {secondary}] conns=[{high} {low}] kvs=[{start.kv} 0.48] "
            f"kvas=[500 500] xhl=4 %noloadloss=0.2 taps=[1 {r.choice([1, 1.025])}] leadlag={r.choice(['lead', 'lag'])}"
        )
        self.buses.append(end)
        if four_wire:
            far = Bus(self._name("s"), (1, 2, 3), 0.48, True, True, 20.0)
            self.lines += [
                f"new reactor.{name} phases=1 bus1={end.at(4)} bus2={end.at(0)} r={self._any(0.1, 3)} x=0",
                f"new line.{name} phases=4 bus1={secondary} bus2={far.at(1, 2, 3, 4)} r1=0.03 x1=0.01 r0=0.06 x0=0.04",
            ]
            self.buses.append(far)
        elif self._controls and r.random() < 0.6:
            ratio = 4.0 if low == "delta" else 4 / math.sqrt(3)
            self.lines.append(
                f"new regcontrol.{name} transformer={name} winding=2 vreg={self._any(117, 124)} band=2 ptratio={ratio} "
                f"ctprim=200 r=2 x=2 ptphase={r.randint(1, 3)} delay=60"
            )

    def _centre_tap(self, start):
        end = Bus(self._name("x"), (1, 2), 0.208, size_kw=5.0)
        self.lines.append(
            f"new transformer.{end.name} phases=1 windings=3 kvs=[{start.kv / math.sqrt(3)} 0.12 0.12] kvas=[50 50 50] "
            f"buses=[{start.at(self._random.choice(start.phases))} {end.at(1, 0)} {end.at(0, 2)}] xhl=2 xht=2 xlt=1.4"
        )
        self.buses.append(end)

    def _wiring(self, bus):
        r = self._random
        phases = r.sample(bus.phases, r.randint(1 if bus.grounded else 2, len(bus.phases)))
        if not bus.grounded or (len(phases) > 1 and r.random() < 0.4):
            count = 3 if len(phases) == 3 else 1
            return f"phases={count} conn=delta bus1={bus.at(*phases)} kv={0.24 if bus.kv == 0.208 else bus.kv}"
        kv = bus.kv if len(phases) > 1 else bus.kv / math.sqrt(3)
        return f"phases={len(phases)} bus1={bus.at(*phases, *[4] * bus.neutral)} kv={kv}"

    def _load(self, bus):
        r, kw = self._random, bus.size_kw * self._any(0.1, 1)
        model = r.randint(1, 8)
        lowest = "" if model in (6, 7) else "vlowpu=1.1"
        band = r.choice(["", "", "vminpu=1.02 vmaxpu=1.2", "vminpu=0.7 vmaxpu=0.96", lowest, "vminpu=0"])
        self.lines.append(
            f"new load.{self._name('d')} {self._wiring(bus)} model={model} {band} "
            + r.choice([f"kw={kw} pf={r.choice([0.9, -0.95, 1])}", f"kw={kw} kvar={kw / 3}", f"xfkva={2 * kw} pf=0.9"])
            + f" cvrwatts={self._any(0.5, 1.5)} cvrvars={r.choice([2, 3, 2.5])} zipv=[0.3 0.5 0.2 1.2 -0.6 0.4 0.4]"
            + f" status={r.choice(['variable'] * 4 + ['fixed', 'exempt'])} {r.choice(['', 'daily=a', 'daily=b'])}"
        )

    def _unit(self, bus):
        r, kw = self._random, bus.size_kw * self._any(0.5, 3 if bus.kv == self._kv else 1)
        name = self._name("u")
        options = [
            f"generator.{name} kw={kw} pf={r.choice([1, 0.9, -0.95])} model={r.choice([1, 1, 2])}",
            f"pvsystem.{name} pmpp={kw} kva={1.1 * kw} irradiance=0.9 pf=0.98 {r.choice(['', 'daily=a'])}",
            f"storage.{name} kwrated={kw} kva={1.2 * kw} kwhrated={4 * kw} %stored=60 kw={kw * self._any(-1, 1)}",
        ]
        head, _, rest = r.choice(options).partition(" ")
        self.lines.append(f"new {head} {self._wiring(bus)} {rest}")

    def _capacitor(self):
        if not self._main_lines:
            return
        r, name = self._random, self._name("c")
        line, bus = r.choice(self._main_lines)
        steps, conn = r.randint(1, 3), r.choice(["wye", "delta"])
        self.lines.append(
            f"new capacitor.{name} bus1={bus.name} kv={bus.kv} conn={conn} numsteps={steps} kvar={[60] * steps} "
            f"states={[r.choice([0, 1])] * steps}"
        )
        ratio = bus.kv / 0.12 / (1 if conn == "delta" else math.sqrt(3))
        options = [
            f"type=voltage on={(low := self._any(117, 124))} off={low + 3} ptphase={r.randint(1, 3)}",
            f"type=kvar on={self._any(30, 120)} off=-70",
            f"type=kvar on={self._any(30, 120)} off=-70 voltoverride=yes vmin=100 vmax=135",
            f"type=current ctratio=1 on={(amps := self._any(10, 50))} off={amps / 3} "
            f"ctphase={r.choice([2, 'max', 'avg'])}",
            "type=pf on=0.97 off=-0.6",
            f"type=time on={r.choice([1.5, 4.5])} off=3.5",
        ]
        self.lines.append(
            f"new capcontrol.{name} capacitor={name} element=line.{line} ptratio={ratio} {r.choice(options)} "
            f"delay={r.choice([10, 40])} delayoff={r.choice([20, 50])} enabled={self._controls}"
        )

    def _tie(self):
        if len(trunk := self._trunk()) > 1:
            first, second = self._random.sample(trunk, 2)
            self.lines.append(f"new line.tie bus1={first.name} bus2={second.name} r1=9 x1=9 r0=20 x0=20")
            self.lines += self._random.choice([[], ["open line.tie 1"], ["open line.tie 2 2"], ["disable line.tie"]])

    def _dead_section(self):
        self.lines += [
            f"new line.cut bus1={self._random.choice(self._trunk()).name} bus2=dead switch=yes",
            "new line.beyond bus1=dead bus2=deader",
            f"new load.dead bus1=deader kv={self._kv} kw=50",
            f"open line.cut {self._random.randint(1, 2)}",
        ]

    def _source(self):
        bus = self._random.choice(self._trunk())
        self.lines.append(f"new isource.extra bus1={bus.name} amps=3 angle=-30")
        self.lines.append("new vsource.second bus1=other basekv=69 pu=1.01 angle=15 mvasc3=500 mvasc1=400")
        self.lines.append("new line.ring bus1=other bus2=sourcebus r1=20 x1=90 r0=60 x0=200")

    def _oddity(self):
        bus, kv = self._random.choice(self._trunk()), self._kv
        self.lines += self._random.choice(
            [
                [f"new reactor.shunt bus1={bus.name} kv={kv} kvar=90 conn={self._random.choice(['wye', 'delta'])}"],
                [f"new fault.leak bus1={bus.at(2)} phases=1 r=900"],
                [f"new load.star bus1={bus.at(1, 2, 3, 4)} kv={kv} kw=90 pf=0.9 model=2"],
                [f"new capacitor.series bus1={bus.name} bus2=past kv={kv} cuf=900", f"new load.past bus1=past kv={kv}"],
                [
                    f"new autotrans.auto buses=[{bus.name} low] conns=[s w] kvs=[{kv} 0.48] kvas=[500 500] xhx=3",
                    "new load.low bus1=low kv=0.48 kw=40",
                ],
            ]
        )
