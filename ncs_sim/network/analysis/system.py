"""All stages of a scenario, linked into chains, and the fixed point of their jitters."""

from collections.abc import Iterator, Mapping

from ncs_sim.network.analysis import priority
from ncs_sim.network.analysis.bookings import Gaps
from ncs_sim.network.analysis.demand import LONGEST, most_waiting
from ncs_sim.network.analysis.media import Reserved, resources_of
from ncs_sim.network.analysis.processors import (
    Computation,
    SharedProcessor,
    TaskTiming,
    job_stage,
)
from ncs_sim.network.analysis.stages import Resource, Span, Stage
from ncs_sim.network.gateway import Gateway
from ncs_sim.network.pace import Pace
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable

PASSES = 30


class StageGraph:
    """`stages` has each leader before its followers. `view` picks one bound on bookings."""

    def __init__(
        self, table: FlowTable, reserved: Mapping[str, Reserved], view: int, ignore_loss: bool
    ) -> None:
        self._table = table
        self.resources: list[Resource] = []
        for name, medium in table.networks.media.items():
            legs = table.legs[name]
            self.resources += resources_of(medium, legs, reserved[name], view, ignore_loss)
        self.stages = [stage for resource in self.resources for stage in resource.stages]
        self.jobs: dict[str, list[Stage]] = {}  # each loop's computation, where it is a stage
        self._firsts: dict[Flow | None, list[Stage]] = {}  # of each leg
        self._lasts: dict[Flow | None, list[Stage]] = {}
        self._owners: dict[Stage, str] = {}  # of the jobs
        self._unpaced: dict[str, str] = {}  # the loops whose jobs have no known pace
        for stage in self.stages:
            if stage.leader is None:
                self._firsts.setdefault(stage.flow, []).append(stage)
            if stage.onward is not None:
                self._lasts.setdefault(stage.flow, []).append(stage)
        for legs in table.legs.values():
            for leg in legs:
                if leg.follows is not None:
                    for stage in self._firsts[leg]:
                        _link(self.lasts(leg.follows)[0], stage, leg.turnaround)

    def firsts(self, flow: Flow) -> list[Stage]:
        return self._firsts[flow.legs[0] if flow.legs else flow]

    def lasts(self, flow: Flow) -> list[Stage]:
        """The stages after which a receiver has the flow's packet."""
        return self._lasts[flow.legs[-1] if flow.legs else flow]

    def add_computations(self, computations: Mapping[str, Computation]) -> None:
        processors: dict[str, dict[Stage, TaskTiming]] = {}
        for owner, (time, sample, command, task, agent) in computations.items():
            if task is None and (not time.most or (sample and command)):
                continue  # between two flows, a plain computation is the reply's turnaround
            if agent and task is not None:
                self._unpaced[owner] = f"the agent {owner!r}, which has a job for every neighbour,"
            polls = [self.firsts(command)[0].leader] if command else [None]
            self.jobs[owner] = []
            for leader in self.lasts(sample) if sample and owner not in self._unpaced else polls:
                job = Stage.fixed(None, time) if task is None else job_stage(time)
                if leader is not None:
                    _link(leader, job, 0)
                for stage in self.firsts(command) if command else ():
                    _link(job, stage, 0)
                    stage.handover = None
                if task is not None:
                    processors.setdefault(task.processor, {})[job] = task
                self.jobs[owner].append(job)
                self._owners[job] = owner
                self.stages.append(job)
        self.resources += [SharedProcessor(name, tasks) for name, tasks in processors.items()]

    def settle(self, gaps: Gaps) -> None:
        """Give every stage its response, and a fault wherever a queue can overflow."""
        depths = _depths(self.stages)
        self.stages.sort(key=depths.__getitem__)
        self._set_paces(gaps)
        contending = sum(stage.cost > 0 for stage in self.stages)
        patience = PASSES // 3 if contending <= priority.EXACT_TASKS else 0
        self._iterate(max(depths.values(), default=0) - 1, patience)
        self._check_senders()
        self._check_gateways()

    def _set_paces(self, gaps: Gaps) -> None:
        paces = {(flow.legs or (flow,))[0]: pace for flow, pace in self._table.paces.items()}
        for stage in self.stages:
            if stage.leader is not None:
                stage.period, stage.recorded = stage.leader.period, stage.leader.recorded
                continue
            owner = self._owners[stage] if stage.flow is None else stage.flow.owner
            pace = paces.get(stage.flow) if stage.flow else self._unpaced.get(owner)
            if pace is None:
                gap = gaps.get(owner)
                unknown = f"the loop {owner!r}, which has no known shortest interval,"
                pace = Pace(gap) if gap else unknown
            if isinstance(pace, str):
                stage.period = f"{pace} can send without limit"
            else:
                stage.period, stage.recorded = pace.period, pace.recorded

    def _iterate(self, further_links: int, patience: int) -> None:
        """A stage's jitter is its leader's range of delays, so iterate from none upwards."""
        homes = {stage: resource for resource in self.resources for stage in resource.stages}
        followers = [stage for stage in self.stages if stage.leader is not None]
        # Resources that serve only followers wait for the leaders' results, which saves a pass.
        stale = [r for r in self.resources if any(stage.leader is None for stage in r.stages)]
        changed = {id(r): r for r in self.resources}
        for resource in stale:
            del changed[id(resource)]
        passes = -max(further_links, 0)  # each link of a chain takes a pass of its own
        while True:
            for resource in stale:
                resource.analyse()
            passes += 1
            for stage in followers:
                if _follow(stage, passes, patience) and stage in homes:
                    changed[id(homes[stage])] = homes[stage]
            if not changed:
                return
            stale, changed = list(changed.values()), {}

    def _check_senders(self) -> None:
        for leg, stage in self._first_stages():
            room = self._table.networks.media[leg.network].waiting_room
            if room and not stage.fault and _can_exceed(stage, room):
                stage.fault = (
                    f"more than {room} packets of {leg.name!r} can wait, so one can be dropped"
                )

    def _check_gateways(self) -> None:
        held: dict[tuple[Gateway, str], list[Stage]] = {}
        for leg, stage in self._first_stages():
            if leg.gateway is not None and leg.gateway.queue_limit is not None:
                held.setdefault((leg.gateway, leg.network), []).append(stage)
        for (gateway, network), stages in held.items():
            assert stages[0].flow is not None and gateway.queue_limit is not None
            waiting = most_waiting(stages, before=stages[0].flow.turnaround)
            if waiting is None or waiting > gateway.queue_limit:
                count = "any number of" if waiting is None else f"up to {waiting:,}"
                for stage in stages:
                    stage.fault = stage.fault or (
                        f"{count} packets can wait in the gateway {gateway.station!r} for "
                        f"{network!r}, but its queue_limit is {gateway.queue_limit:,}"
                    )

    def _first_stages(self) -> Iterator[tuple[Flow, Stage]]:
        return ((leg, stage) for leg, stages in self._firsts.items() if leg for stage in stages)


def _link(leader: Stage, stage: Stage, turnaround: int) -> None:
    assert leader.onward is not None
    stage.leader, stage.pause = leader, leader.onward.plus(Span(turnaround, turnaround))


def _depths(stages: list[Stage]) -> dict[Stage, int]:
    """How many stages come before each."""
    depths: dict[Stage, int] = {}
    for last in stages:
        chain: list[Stage] = []
        stage: Stage | None = last
        while stage is not None and stage not in depths:
            chain.append(stage)
            stage = stage.leader
        for depth, link in enumerate(reversed(chain), 0 if stage is None else depths[stage] + 1):
            depths[link] = depth
    return depths


def _follow(stage: Stage, passes: int, patience: int) -> bool:
    """Take over the leader's jitter and spread, and say whether that changed anything."""
    leader = stage.leader
    assert leader is not None
    if isinstance(stage.period, str):
        return False
    if isinstance(leader.response, str) or isinstance(leader.period, str):
        stage.period = leader.response if isinstance(leader.response, str) else leader.period
        return True
    jitter = leader.jitter + leader.response - leader.fastest + stage.pause.spread
    if jitter <= stage.jitter:
        return False
    if passes > PASSES or jitter > LONGEST:
        stage.period = "the load is so high that the worst-case delays do not settle"
    else:
        # Overshooting a little is sound, and ends a slow creep towards the fixed point.
        stage.jitter = jitter if passes <= patience else jitter + jitter // 8
    return True


def _can_exceed(stage: Stage, room: int) -> bool:
    if not stage.cost or isinstance(stage.response, str) or isinstance(stage.period, str):
        return False
    if stage.recorded is not None:
        return (most_waiting([stage]) or 0) > room
    return stage.earliest_release(room) < max(stage.response, 1)
