"""Worst-case delays, proved from the scenario without running it.

Each packet's way is a chain of stages: a frame on a bus or a port, or a job on a processor. Each
resource bounds the responses of its own stages, and `system` carries the spread of one stage's
delays over to the next as jitter, until nothing changes.
"""

from ncs_sim.network.analysis.bounds import Bound, worst_delays
from ncs_sim.network.analysis.processors import Computation, TaskTiming
from ncs_sim.network.analysis.stages import Span

__all__ = ["Bound", "Computation", "Span", "TaskTiming", "worst_delays"]
