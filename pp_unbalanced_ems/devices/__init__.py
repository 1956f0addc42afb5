"""One file for each device: its parameters, its Pyomo block, and the state that it carries to the next window."""
