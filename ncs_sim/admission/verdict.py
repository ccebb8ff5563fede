"""`certify`: a yes or no for the whole system, without simulating it."""

import os
from html import escape
from typing import Any

from ncs_sim.admission.flows import all_flows, make_legs
from ncs_sim.admission.plan import Group, Plan, make_groups, make_plan
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.delay import tolerated_delay
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.plain import copied
from ncs_sim.core.units import show_time
from ncs_sim.network.analysis import Bound
from ncs_sim.network.channel import check
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.loop import model_of
from ncs_sim.scenario.scenario import Scenario

FORMAT = 1


class Verdict:
    """What `certify` found.

    `certified` is True if every loop is proved stable on its network. `certificates` maps the name
    of each loop that has one to the certificate that it runs on.
    """

    def __init__(self, plan: Plan) -> None:
        bounds = plan.bounds()
        self._groups = plan.groups
        self._loops = {
            name: _judge(group, index, bounds.pop(name))
            for group in plan.groups
            for index, name in enumerate(group.names)
        }
        self._traffic = [
            {
                "name": name,
                "worst_delay": None if bound.delay is None else to_seconds(bound.delay),
                "reason": bound.reason,
            }
            for name, bound in bounds.items()
        ]
        self.certified: bool = all(loop["certified"] for loop in self._loops.values())
        self.certificates: dict[str, Certificate] = {
            name: group.certificate
            for group in plan.groups
            if group.certificate is not None
            for name in group.names
        }

    def summary(self) -> dict[str, Any]:
        """What `ncs-sim certify --json` prints. Copies of a loop share their list of `sets`."""
        loops = []
        for group in self._groups:
            proof = _proof(group.certificate)
            loops += [{"name": name, **self._loops[name], **proof} for name in group.names]
        return {
            "format": FORMAT,
            "certified": self.certified,
            "loops": loops,
            "traffic": copied(self._traffic),
        }

    def explain(self) -> str:
        """Each loop's certificate and verdict, in words."""
        paragraphs = [self._explain(group) for group in self._groups]
        passed = sum(loop["certified"] for loop in self._loops.values())
        answer = "yes" if self.certified else "no"
        paragraphs.append(
            f"Certified: {answer}. {passed} of {len(self._loops)} loops are proved stable on this "
            "network." + ("" if self.certified else " The others are not thereby unstable.")
            if self._loops
            else "There are no loops to certify."
        )
        return "\n\n".join(paragraphs)

    def _explain(self, group: Group) -> str:
        loops = [self._loops[name] for name in group.names]
        failed = [name for name in group.names if not self._loops[name]["certified"]]
        title = group.loop.name + (f" ({len(loops)} copies)" if len(loops) > 1 else "")
        if not failed:
            lines = [f"{title}: certified."]
        else:
            who = "" if len(failed) == len(loops) else f" for {len(failed)}, such as {failed[0]}"
            lines = [f"{title}: not certified{who}: {self._loops[failed[0]]['reason']}."]
        if group.certificate is None:
            return lines[0]
        delays = [loop["worst_delay"] for loop in loops]
        if None not in delays and max(delays):
            lines.append(
                f"The delay is at most {show_time(max(delays))}. On its own the loop tolerates "
                f"{show_time(loops[0]['tolerated_delay'])}."
            )
        if failed:
            lines.append("What its certificate would prove if the premises held:")
        lines += group.certificate.explain(model_of(group.loop).state_names).splitlines()
        return "\n  ".join(lines)

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        passed = sum(loop["certified"] for loop in self._loops.values())
        return f"<Verdict: {passed} of {len(self._loops)} loops certified>"

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{escape(self.explain())}</pre>'


def _judge(group: Group, index: int, bound: Bound) -> dict[str, Any]:
    problem, found = group.problem(index, bound), group.worst_delay(bound)
    worst = None if isinstance(found, str) else found
    tolerated = None if group.delay_free is None else tolerated_delay(group.delay_free)
    return {
        "certified": not problem,
        "reason": problem,
        "worst_delay": worst,
        "tolerated_delay": tolerated,
        "margin": None if worst is None or tolerated is None else tolerated - worst,
    }


def _proof(certificate: Certificate | None) -> dict[str, Any]:
    scalars = ("method", "theta", "c_w", "c_max", "max_delay", "fallback_interval")
    if certificate is None:
        return {**dict.fromkeys(("P", *scalars)), "sets": []}
    return {
        "P": certificate.P.tolist(),
        **{key: getattr(certificate, key) for key in scalars},
        "sets": [
            {"level": s.level, "epsilon": s.epsilon, "gamma": s.gamma, "N": s.N.tolist()}
            for s in certificate.sets
        ],
    }


def certify(scenario: Scenario | str | os.PathLike[str]) -> Verdict:
    """Prove every loop stable under the worst delays that its network can cause, or say why not."""
    scenario = as_scenario(scenario)
    check(scenario.network, scenario.traffic, all_flows(make_legs(scenario)))
    return Verdict(make_plan(scenario, make_groups(scenario)))
