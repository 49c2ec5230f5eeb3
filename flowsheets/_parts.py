"""Copies of the flowsheets of release 0.1.0 import these names from here."""

from .bsm1 import SEWAGE, SEWAGE_FLOW, add_mixer, connect

__all__ = ["SEWAGE", "SEWAGE_FLOW", "add_mixer", "connect"]
