"""Read a network, write a schedule back, and replay it. Only these packages import a simulator."""
