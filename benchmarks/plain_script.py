"""The script that ncs-sim replaces: SimPy, and one call of solve_ivp an interval.

It is given the certificate, and audits nothing.
"""

import math
from collections import deque
from collections.abc import Generator
from typing import Any

import simpy
from scipy.integrate import solve_ivp

DECAY, WINDOW, DISTURBED = 0.2, 21, (6.2832, 12.5664)
SENSOR_BITS, CONTROL_BITS = 64, 32
OFFSET_STEP = 1.01e-5  # times that tie would be ordered by the rounding of floats


def longest_interval(epsilon: float, gamma: float) -> float:
    damping = max(epsilon / 2, 0.001)
    r = math.sqrt(abs((gamma / damping) ** 2 - 1))
    return 0.999 * (math.atan(r) if gamma > damping else math.atanh(r)) / (damping * r)


def rates(t: float, z: Any, u: float) -> list[float]:
    q, v, _ = z
    w = math.sin(t) if DISTURBED[0] <= t < DISTURBED[1] else 0.0
    return [v + w, -4.905 * math.sin(q) + 2 * u, q * q + v * v]


def simulate(
    proof: Any, count: int, bit_rate: float, duration: float, method: str, rtol: float = 1e-8
) -> list[dict[str, Any]]:
    clock = simpy.Environment()
    bus = simpy.Resource(clock)
    sets = [(entry.epsilon, longest_interval(entry.epsilon, entry.gamma)) for entry in proof.sets]
    longest_wait = count * (SENSOR_BITS + CONTROL_BITS) / bit_rate

    def arm(outcome: dict[str, Any], offset: float) -> Generator[simpy.Event, None, None]:
        def solve(z: Any, until: float, u: float) -> Any:
            # Dense output covers the next sample and its wait, which spares a second call.
            span = clock.now, until + longest_wait
            options = {"rtol": rtol, "atol": rtol * 1e-4, "args": (u,), "dense_output": True}
            return solve_ivp(rates, span, z, method, **options).sol

        path = solve([0.5, 0.5, 0.0], offset, 0.0)
        yield clock.timeout(offset)
        x = path(offset)[:2]
        past = deque([(offset, x @ proof.P @ x)] * WINDOW, WINDOW)
        while True:
            now, x = clock.now, path(clock.now)[:2]
            value = float(x @ proof.P @ x)
            past.append((now, value))
            bound = sum(v * math.exp(DECAY * (t - now)) for t, v in past) / WINDOW
            interval, room = sets[0][1], math.log(bound / value)
            for epsilon, longest in sets[1:] if room >= 0 else ():
                reach = min(longest, room / (DECAY - epsilon)) if epsilon < DECAY else longest
                interval = max(interval, reach)
            outcome["samples"] += 1
            for bits in (SENSOR_BITS, CONTROL_BITS):
                with bus.request() as turn:
                    yield turn
                    yield clock.timeout(bits / bit_rate)
            u = (4.905 * math.sin(x[0]) - x[0] - x[1]) / 2
            outcome["path"] = path = solve(path(clock.now), now + interval, u)
            yield clock.timeout(now + interval - clock.now)

    outcomes: list[dict[str, Any]] = [{"samples": 0} for _ in range(count)]
    for number, outcome in enumerate(outcomes):
        clock.process(arm(outcome, number * OFFSET_STEP))
    clock.run(duration)
    return [{"samples": o["samples"], "cost": o["path"](duration)[2]} for o in outcomes]
