"""The former names of `trajectory`."""

from ncs_sim.integrators.trajectory import UNDEFINED, Stop, Trajectory

Motion = Trajectory
__all__ = ["UNDEFINED", "Motion", "Stop"]
