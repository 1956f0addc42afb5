"""The search for large studies: one interior-point path through the devices' variables and the voltages together."""
