"""Worst-case delays, proved from the scenario without running it."""

from ncs_sim.network.analysis.bounds import Bound, worst_delays

__all__ = ["Bound", "worst_delays"]
