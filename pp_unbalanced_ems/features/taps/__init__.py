"""Regulator taps, capacitor steps and source voltages as decisions."""
