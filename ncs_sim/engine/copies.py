"""Each copy of a loop in one run: its own numbers, and the plant that it is on."""

from dataclasses import dataclass

from ncs_sim.admission.plan import Admitted, Group, Plan
from ncs_sim.core import progress
from ncs_sim.core.clock import Clock, to_ticks
from ncs_sim.core.errors import under
from ncs_sim.core.streams import Streams
from ncs_sim.engine.budget import check_shared_plant
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.equations.draws import Draws
from ncs_sim.integrators.noise import make_trajectory
from ncs_sim.integrators.program import Program
from ncs_sim.scenario.loop import model_of
from ncs_sim.scenario.plants import SharedPlant
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.systems.model import Model
from ncs_sim.systems.shared import Terminals, share
from ncs_sim.triggers.context import LoopContext


@dataclass(frozen=True, slots=True)
class Copy:
    group: Group
    name: str
    admitted: Admitted
    context: LoopContext
    """The admitted one, unless this copy's equations differ from its entry's."""
    plant: RunningPlant
    terminals: Terminals
    offset: int
    draws: dict[str, float]


def make_copies(plan: Plan, clock: Clock, streams: Streams) -> list[list[Copy]]:
    """The copies of each of the plan's groups."""
    maker = _Maker(plan.scenario, clock, streams)
    copies: dict[Group, list[Copy]] = {}
    for plant in plan.scenario.plants:
        groups = [group for group in plan.groups if group.loop.plant == plant.name]
        copies |= {copy.group: [copy] for copy in maker.on_shared_plant(plant, groups)}
    return [copies.get(group) or maker.on_own_plants(group) for group in plan.groups]


class _Maker:
    def __init__(self, scenario: Scenario, clock: Clock, streams: Streams) -> None:
        self._scenario, self._clock, self._streams = scenario, clock, streams

    def on_own_plants(self, group: Group) -> list[Copy]:
        nominal, copies = model_of(group.loop), []
        terminals = _whole_plant(nominal)
        for index, name in enumerate(group.names):
            draws, context = (
                Draws(self._streams, name, index + 1),
                group.admitted(index).context,
            )
            with under(group.key):
                model = nominal.for_copy(draws)
                if model is not nominal and not nominal.varies_start_only:
                    context = LoopContext(self._program(model), context.certificate)
                    terminals = _whole_plant(model)
                    progress.report("preparing copies", index + 1, len(group.names))
            limit = group.loop.divergence_limit
            trajectory = make_trajectory(context.program, limit, self._streams, name, model.x0)
            plant = RunningPlant(self._clock, trajectory)
            copies.append(self._copy(group, index, context, plant, terminals, draws))
        return copies

    def on_shared_plant(self, shared: SharedPlant, groups: list[Group]) -> list[Copy]:
        common = Draws(self._streams, shared.name)
        draws = [Draws(self._streams, group.loop.name) for group in groups]
        contexts = []
        for group, own in zip(groups, draws, strict=True):
            with under(group.key):
                model = model_of(group.loop).for_copy(own, common)
                same = model is model_of(group.loop)
                contexts.append(group.context if same else LoopContext(self._program(model)))
        with under(f"plants.{shared.name}"):
            models = [context.program.model for context in contexts]
            joint, all_terminals = share(shared, shared.disturbance, models, common)
            program = self._program(joint)
        check_shared_plant(self._scenario, shared.name, program)
        limit = min(filter(None, (group.loop.divergence_limit for group in groups)), default=None)
        plant = RunningPlant(
            self._clock, make_trajectory(program, limit, self._streams, shared.name)
        )
        copies = []
        for group, context, terminals, own in zip(
            groups, contexts, all_terminals, draws, strict=True
        ):
            copies.append(self._copy(group, 0, context, plant, terminals, own))
            copies[-1].draws.update(common.values)
        return copies

    def _program(self, model: Model) -> Program:
        scenario = self._scenario
        return Program(model, to_ticks(scenario.duration), scenario.tolerance, scenario.max_events)

    def _copy(
        self,
        group: Group,
        index: int,
        context: LoopContext,
        plant: RunningPlant,
        terminals: Terminals,
        draws: Draws,
    ) -> Copy:
        with under(group.key):
            first = to_ticks(draws.time(group.loop.offset, "offset"))
        offset = first + index * to_ticks(group.loop.offset_step)
        admitted = group.admitted(index)
        return Copy(group, draws.name, admitted, context, plant, terminals, offset, draws.values)


def _whole_plant(model: Model) -> Terminals:
    """Where a loop meets a plant that it has to itself."""
    inputs = len(model.plant.inputs)
    return Terminals(
        measured=tuple(model.measured.values()),
        inputs=tuple(range(inputs)),
        measurement=tuple(range(inputs, len(model.commands))),
        states=tuple(range(len(model.plant.states), len(model.states))),
    )
