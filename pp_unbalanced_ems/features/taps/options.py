"""How taps and capacitors may move, as the user describes it."""

from typing import ClassVar

from pydantic import Field

from ...parameters import Count, Many, Name, NonNegative, Parameters


class Stepped(Parameters):
    """How `regulators = "optimize"` may move some equipment. An operation is one step of one unit or gang."""

    kind: ClassVar[str]

    fixed: Many[Name] = Field(default=(), description="The names of those that stay as the network has them.")
    ganged: bool | Many[Many[Name]] = Field(
        default=False, description="True moves those between the same buses together. Or give lists of names."
    )
    cost_per_operation: NonNegative = Field(default=0.0, description="The cost of one step of one unit or gang.")
    max_operations_per_day: Count | None = Field(
        default=None, description="The most steps of each unit or gang in a calendar day."
    )
    max_operations_per_period: Count | None = Field(
        default=None, description="The most steps of each unit or gang in a period."
    )

    @property
    def name(self) -> str:
        return self.kind

    @property
    def title(self) -> str:
        return self.kind

    @property
    def counted(self) -> bool:
        caps = (self.max_operations_per_day, self.max_operations_per_period)
        return bool(self.cost_per_operation) or caps != (None, None)


class Taps(Stepped):
    """How `regulators = "optimize"` may move taps. An operation is one step of one unit or gang."""

    kind: ClassVar[str] = "taps"


class Capacitors(Stepped):
    """How `regulators = "optimize"` may switch capacitors. An operation is one step of one bank or gang."""

    kind: ClassVar[str] = "capacitors"

    switched: bool | Many[Name] = Field(
        default=False,
        description="Further capacitors, which the network itself does not switch: names, or true for all.",
    )


class SourceVoltages(Stepped):
    kind: ClassVar[str] = "source_voltages"
