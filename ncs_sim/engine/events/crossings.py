"""The former place of the search."""

from ncs_sim.integrators.events.crossings import Search

__all__ = ["Search"]
