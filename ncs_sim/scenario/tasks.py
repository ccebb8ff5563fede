"""Shared processors, and the tasks that run controllers on them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase, Name, Settings
from ncs_sim.core.units import Integer, PositiveTime, Time, show_time


class Processor(Settings):
    """A preemptive processor that several controllers share.

    Example: `{"name": "cpu", "policy": "edf"}`.
    """

    name: Name
    """What a loop's `task.processor` calls it."""
    policy: Annotated[Literal["fixed-priority", "rate-monotonic", "edf"], AnyCase] = (
        "fixed-priority"
    )
    """Which job runs. Fixed priorities are rate-monotonic unless tasks state their own."""


class Task(Settings):
    """Runs the controller on a shared processor: one job a sample, of at most `compute_time`.

    Example: `{"processor": "cpu", "min_time": "1 ms", "overrun": "skip"}`.
    """

    processor: Name
    """The name of one of the scenario's processors."""
    priority: Integer | None = None
    """The lower runs first. Tasks without one follow, in rate-monotonic order."""
    deadline: PositiveTime | None = None
    """Seconds from a job's release. By default the loop's shortest interval."""
    sample_at: Annotated[Literal["release", "start"], AnyCase] = "release"
    """With "start", the job reads the sensor when it first gets the processor."""
    min_time: Time | None = None
    """Seconds. Each job's execution time is then drawn uniformly from here to `compute_time`."""
    times: Annotated[tuple[Time, ...], Field(min_length=1)] | None = None
    """Execution times in seconds, which the jobs take in turn. None is above `compute_time`."""
    overrun: Annotated[Literal["queue", "skip", "kill"], AnyCase] = "queue"
    """Behind an unfinished job the next ones "queue", or are dropped ("skip"). With "kill", a job
    is aborted at its deadline."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_time is not None and self.times is not None:
            raise ScenarioError("both min_time and times are given; remove one", "times")
        return self

    def least_time(self, compute_time: float) -> float:
        """Seconds that the quickest job takes."""
        if self.times is not None:
            return min(self.times)
        return compute_time if self.min_time is None else self.min_time

    def check_within(self, compute_time: float) -> None:
        """The analysis relies on `compute_time` as the worst case."""
        key, longest = ("times", max(self.times)) if self.times else ("min_time", self.min_time)
        if longest is not None and longest > compute_time:
            raise ScenarioError(
                f"{show_time(longest)} is above the loop's compute_time of "
                f"{show_time(compute_time)}, which is the longest that a job takes; raise that",
                key,
            )
