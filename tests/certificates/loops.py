"""Loops for the certificate tests, and a SciPy simulation that shares no code with the engine."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from ncs_sim import Certificate
from ncs_sim.certificates.family import SolverFailed, Unprovable
from ncs_sim.certificates.hybrid.search import find_proof
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.certificates.start import local_start_problem
from ncs_sim.equations.expressions import evaluate, names
from ncs_sim.equations.parser import parse
from ncs_sim.systems.closed_loop import ClosedLoop
from ncs_sim.triggers.dynamic_stc import DynamicSampler, StcFir, StcIir, StcReference


def typed(*rates, x0=None, disturbances=0, bound=None, equilibrium=None, controller_states=0):
    """A loop from rates in x0, x1, ... (state), h0, h1, ... (held sample) and w0, w1, ..."""
    size = len(rates)
    scope = {name: name for name in (*names("x", size), *names("h", size), *names("w", 3))}
    return ClosedLoop(
        rates=tuple(parse(rate, scope, "rate") for rate in rates),
        state_names=names("x", size),
        controller_states=controller_states,
        disturbances=disturbances,
        equilibrium=equilibrium or (0.0,) * size,
        initial_state=tuple(x0 or equilibrium or (0.0,) * size),
        disturbance_bound=bound,
        idle_at_equilibrium=True,
    )


ARM = typed(
    "x1 + w0", "-4.905*sin(x0) + 2*((4.905*sin(h0) - h0 - h1)/2)", x0=(0.5, 0.5), disturbances=1
)
CUBIC = typed(
    "-x0",
    "(x0^2 + x1^2)*x1 - (1 + h0^2 + h1^2)*h1 + w0",
    x0=(4.0, -3.0),
    disturbances=1,
    bound=0.4,
)
CUBIC_KEYS = {"P": 1.5, "theta": 2, "c_w": 0.64, "c_max": 37.87}
ARM_EPSILONS = [0.01, *range(-1, -21, -1)]
MECHANISMS = (StcFir, StcIir, StcReference)
# Few levels and sets keep a search short; the proof is the same.
SMALL_CUBIC = {**CUBIC_KEYS, "levels": 6, "epsilons": [1, -0.5, -3, -10]}


def arm_disturbance(time, state):
    return [np.sin(time) * (2 * np.pi <= time < 4 * np.pi)]


def cubic_disturbance(time, state):
    return [0.4 * (5.3 <= time < 8)]


def certified(loop, **keys):
    """The delay-free proof of the paper's family."""
    settings = CertificateSettings(**keys)
    settings.check(loop)
    return find_proof(loop, settings)


def search(loop, **keys):
    try:
        return SimpleNamespace(status="found", proof=certified(loop, **keys), reason="")
    except Unprovable as error:
        status = "solver-failed" if isinstance(error, SolverFailed) else "not-found"
        return SimpleNamespace(status=status, proof=None, reason=str(error))


def start_problem(proof, loop, idle):
    return "" if proof.c_max is None else local_start_problem(proof.entrance, loop, idle)


def rates(loop, state, held, disturbance):
    values = {
        f"{letter}{index}": float(value)
        for letter, vector in zip("xhw", (state, held, disturbance), strict=True)
        for index, value in enumerate(vector)
    }
    return np.array([evaluate(rate, values) for rate in loop.rates])


def inequality(loop, certificate, entry, state, held, disturbance):
    """The left side of inequality (1) on the true equations, over the size of its terms."""
    x, e = np.subtract(state, certificate.equilibrium), np.subtract(held, state)
    f, P, N = rates(loop, state, held, disturbance), certificate.P, entry.N
    terms = np.array(
        [
            2 * x @ P @ f,
            entry.epsilon * x @ P @ x,
            f @ N @ f,
            -(entry.gamma**2) * e @ N @ e,
            -(certificate.theta**2) * np.dot(disturbance, disturbance),
        ]
    )
    return terms.sum() / np.abs(terms).sum()


def point_in(certificate, level, random):
    """A random state of the level, often on its edge; of any size if the level is None."""
    direction = random.normal(size=len(certificate.P))
    direction /= np.sqrt(direction @ certificate.P @ direction)
    if level is None:
        return certificate.equilibrium + direction * 10 ** random.uniform(-3, 3)
    return certificate.equilibrium + direction * level**0.5 * min(1, random.uniform(0, 1.5))


def worst_disturbance(loop, certificate):
    """The w that drives V hardest against its bound, for a w that enters additively."""
    certificate = certificate.claim
    rest, count = certificate.equilibrium, loop.disturbances
    gain = np.array([rates(loop, rest, rest, w) for w in np.eye(count)]).reshape(count, len(rest))

    def disturbance(time, state):
        push = gain @ certificate.P @ (state - rest)
        if certificate.c_max is None:
            return push / (certificate.theta**2 or 1)
        return certificate.disturbance_bound * push / (np.linalg.norm(push) + 1e-3)

    return disturbance


def start(trigger, certificate):
    return DynamicSampler(trigger, Certificate(certificate))


def run(loop, certificate, trigger, duration, disturbance=None, delay=None, early=None):
    """Sample times, and the largest V ÷ promised bound. It asserts that V keeps to its level.

    `delay(j)` is sample j's delay; `early(j, interval)` the time really waited after it.
    """
    sampler, certificate = start(trigger, certificate), certificate.claim
    P, centre = certificate.P, certificate.equilibrium
    state, held, time = np.array(loop.initial_state), np.array(centre), 0.0
    times, worst = [], 0.0
    while time < duration:
        interval = sampler.next_interval(time, tuple(state.tolist()))
        sampler.update_memory()
        value, epsilon, level = sampler.promised(state)
        wait = delay(len(times)) if delay else 0.0
        interval = max(wait, early(len(times), interval)) if early else interval
        times.append(time)
        sample, bound = state, value
        for begin, end, acting in ((0, wait, held), (wait, interval, sample)):
            if end <= begin:
                continue

            def flow(t, y, acting=acting, epsilon=epsilon):
                w = disturbance(t, y[:-1]) if disturbance else [0.0] * loop.disturbances
                growth = certificate.theta**2 * np.dot(w, w) - epsilon * y[-1]
                return [*rates(loop, y[:-1], acting, w), growth]

            size = np.sqrt(np.diag(np.linalg.inv(P)) * max(bound, 1e-30))
            path = solve_ivp(
                flow,
                (time + begin, time + end),
                [*state, bound],
                rtol=1e-8,
                atol=1e-9 * np.append(size, max(bound, 1e-30)),
                max_step=(end - begin) / 3,
            ).y
            deviations = path[:-1, 1:].T - centre
            values = ((deviations @ P) * deviations).sum(axis=1)
            assert values.max() <= level * (1 + 1e-6)
            worst = max(worst, (values / path[-1, 1:]).max())
            state, bound = path[:-1, -1], path[-1, -1]
        held, time = sample, time + interval
    return SimpleNamespace(times=np.array(times), worst=worst, state=state)
