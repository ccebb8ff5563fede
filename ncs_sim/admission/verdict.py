"""`certify`: a yes or no for the whole system, without simulating it."""

import os
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from ncs_sim.admission.flows import all_flows, make_legs
from ncs_sim.admission.plan import Group, Plan, make_groups, make_plan
from ncs_sim.certificates.hybrid.certificate import Certificate
from ncs_sim.certificates.hybrid.delay import tolerated_delay
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.plain import copied
from ncs_sim.core.units import show_time
from ncs_sim.network.analysis import Bound
from ncs_sim.network.channel import check
from ncs_sim.report.page import Source, render_tables
from ncs_sim.report.tables import verdict_tables
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.loop import model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.storage.export import source_of, write_report
from ncs_sim.storage.folder import Folder, read_folder, writing
from ncs_sim.storage.manifest import check_format

FORMAT = 1
_RECORD, _RECORD_FORMAT = "verdict.json", 1


@dataclass(frozen=True)
class _Entry:
    """One [[loops]] entry: its name, and those of its copies and states."""

    name: str
    names: list[str]
    states: list[str]
    certificate: Certificate | None


class Verdict:
    """What `certify` found.

    `certified` is True if every loop is proved stable on its network. `certificates` maps the name
    of each loop that has one to the certificate that it runs on.
    """

    def __init__(
        self,
        source: Source,
        groups: list[_Entry],
        loops: dict[str, dict[str, Any]],
        traffic: list[dict[str, Any]],
    ) -> None:
        self._source, self._groups, self._loops, self._traffic = source, groups, loops, traffic
        self.certified: bool = all(loop["certified"] for loop in loops.values())
        self.certificates: dict[str, Certificate] = {
            name: group.certificate
            for group in groups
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

    def _explain(self, group: _Entry) -> str:
        loops = [self._loops[name] for name in group.names]
        failed = [name for name in group.names if not self._loops[name]["certified"]]
        title = group.name + (f" ({len(loops)} copies)" if len(loops) > 1 else "")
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
        lines += group.certificate.explain(group.states).splitlines()
        return "\n  ".join(lines)

    def save(self, folder: Folder) -> Path:
        """Write the summary, report.html and the certificates, and return the folder.

        The n-th [[loops]] entry's is certificate-n.json. `ncs_sim.load_result` reads it all back.
        """
        summary, entries = self.summary(), []
        with writing(folder, "certify") as out:
            for number, group in enumerate(self._groups, 1):
                file = None
                if group.certificate is not None:
                    file = f"certificate-{number}.json"
                    out.json(file, group.certificate.to_data(), compact=True)
                entries.append({**vars(group), "certificate": file})
            record = {
                "format": _RECORD_FORMAT,
                "source": vars(self._source),
                "entries": entries,
                "loops": self._loops,
                "traffic": self._traffic,
            }
            out.json(_RECORD, record, compact=True)
            answer = "yes" if self.certified else "no"
            title = f"Certified: {answer}" if self._loops else "Worst-case delays"
            tables = verdict_tables(summary)
            write_report(out, title, summary, self._source, tables, explanation=self.explain())
        return Path(folder).expanduser()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Verdict):
            return NotImplemented
        return self.summary() == other.summary()

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        passed = sum(loop["certified"] for loop in self._loops.values())
        return f"<Verdict: {passed} of {len(self._loops)} loops certified>"

    def _repr_html_(self) -> str:
        words = f'<pre style="white-space: pre-wrap">{escape(self.explain())}</pre>'
        return render_tables(verdict_tables(self.summary())) + words


def _verdict_on(plan: Plan) -> Verdict:
    bounds = plan.bounds()
    loops = {
        name: _judge(group, index, bounds.pop(name))
        for group in plan.groups
        for index, name in enumerate(group.names)
    }
    traffic = [
        {
            "name": name,
            "worst_delay": None if bound.delay is None else to_seconds(bound.delay),
            "reason": bound.reason,
        }
        for name, bound in bounds.items()
    ]
    entries = [
        _Entry(
            group.loop.name,
            list(group.names),
            list(model_of(group.loop).state_names),
            group.certificate,
        )
        for group in plan.groups
    ]
    return Verdict(
        source_of(plan.scenario, "ncs-sim certify scenario.toml"), entries, loops, traffic
    )


def read_verdict(folder: Folder) -> Verdict:
    """The Verdict that `Verdict.save` wrote. Nothing is proved anew; `recheck` does that."""
    saved = read_folder(folder, "certify")
    record, entries = saved.json(_RECORD), []
    with saved.parsing(_RECORD):
        check_format(record["format"], _RECORD_FORMAT, saved.folder / _RECORD)
        for entry in record["entries"]:
            file = entry["certificate"]
            certificate = None if file is None else Certificate.load(saved.path(file))
            entries.append(_Entry(entry["name"], entry["names"], entry["states"], certificate))
        return Verdict(Source(**record["source"]), entries, record["loops"], record["traffic"])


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
    return _verdict_on(make_plan(scenario, make_groups(scenario)))
