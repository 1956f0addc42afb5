"""Devices that can hold reserve and steady the frequency."""

from pydantic import Field

from ..parameters import NonNegative, Positive
from .base import Device, State
from .nameplate import Response, Room, Values
from .window import Window


class Responsive(Device):
    kva: Positive | None = Field(default=None, description="Its rating, in kVA. Required unless the network gives it.")
    inertia_s: NonNegative = Field(default=0.0, description="The inertia constant H, in seconds on its kva.")
    response_s: Positive = Field(
        default=5.0, description="The seconds in which it gives all its room after a loss of the grid."
    )

    def room(self, values: Values, window: Window, state: State, direction: int, hours: float) -> Room:
        """Upwards if `direction` is 1 and downwards if -1, for a move that lasts `hours`. Linear in `values`."""
        raise NotImplementedError(f"{type(self).__name__} must define room(values, window, state, direction, hours).")

    def describe_response(self, ramp_kw_per_hour: float | None = None, virtual_inertia: bool = False) -> Response:
        assert self.kva is not None
        return Response(self.kva, self.response_s, self.inertia_s, virtual_inertia, ramp_kw_per_hour, self.room)
