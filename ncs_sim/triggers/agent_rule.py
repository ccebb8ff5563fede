"""An agent's event rule that sums over its neighbours, as in `abs(x - x_hat) > neighbours(...)`.

What the agent has heard only changes when a packet arrives, just as its own last sample does. So
the rule is rewritten to take both as one longer "last sample".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ncs_sim.equations.expressions import Expr, bound, names, substitute, uses, variables
from ncs_sim.equations.parser import NEIGHBOURS
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.systems.model import Model
from ncs_sim.systems.neighbours import STAMP, Heard, expand
from ncs_sim.systems.ode import State


class AgentRule(NamedTuple):
    rule: EventRule
    gather: Callable[[State, Sequence[Heard]], State]
    """From the agent's last sample and those heard to what the rule takes as sent."""


def neighbours_names(model: Model) -> dict[str, Expr]:
    """What a typed rule may name inside neighbours(...); nothing unless the loop is an agent."""
    if model.neighbourhood is None:
        return {}
    return {"t_j": STAMP, **{f"{name}_j": f"j{k}" for k, name in enumerate(model.measured)}}


def listens(rule: EventRule) -> bool:
    theirs = {STAMP, *names("j", rule.signals)}
    return uses([NEIGHBOURS], rule.margin) or bool(variables(rule.margin) & theirs)


def for_agent(rule: EventRule, most_neighbours: int) -> AgentRule:
    # `expand` calls the last sample y, so the present signals step aside for a moment.
    now = names("now", rule.signals)
    margin = substitute([rule.margin], bound("y", now) | bound("sent", names("y", rule.signals)))
    margin, layout = expand(margin, rule.signals, False, most_neighbours)
    back = bound("now", names("y", rule.signals)) | bound("y", names("sent", layout.size))
    longer = replace(rule, margin=substitute(margin, back)[0], signals=layout.size)
    return AgentRule(longer, layout.gatherer())
