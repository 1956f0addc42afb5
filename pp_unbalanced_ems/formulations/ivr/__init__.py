"""The exact nonlinear program in rectangular currents and voltages (Giraldo et al., 2019)."""

from .physics import IVR

__all__ = ["IVR"]
