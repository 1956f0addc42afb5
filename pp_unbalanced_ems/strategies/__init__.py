"""The one window loop, and its steps: rolling, closed loop, scenarios and fronts."""
