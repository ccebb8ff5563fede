"""Random certified intervals of a linear loop under u = −Kx̂, solved by SciPy and not the engine."""

from types import SimpleNamespace

import numpy as np
from builders import held_step, scenario
from sampled_rig import under_lqr

from ncs_sim.certificates.question import Question
from ncs_sim.certificates.search import find_certificate
from ncs_sim.scenario.loop import model_of


def random_case(seed, observed, delay):
    """A random loop with the certificate for early samples and this delay; None if it has none."""
    random = np.random.default_rng(seed)
    table = under_lqr(random, states := int(random.integers(2, 4)))
    if observed:
        table["plant"]["C"] = random.normal(size=(states - 1, states))
        table["sensor"] = {"observer": "kalman"}
    (loop,) = scenario(table, 1, trigger="stc-fir", certificate={"method": "tight"}).loops
    question = Question(model_of(loop), loop.certificate, delay, observer=loop.sensor.observer)
    return table, find_certificate(question, "sampled-stc").certificate


def attack_linear(table, proof, chains, seed=0, length=10):
    """How many intervals ran, how many were long, and the worst ratio to each of two bounds."""
    A, B, K = table["plant"]["A"], table["plant"]["B"], table["controller"]["K"]
    C, claim, random = table["plant"].get("C"), proof.claim, np.random.default_rng(seed)
    found = SimpleNamespace(intervals=0, long=0, between=0.0, at_samples=0.0)

    def share():
        return random.choice([0, 1, 1, random.random()])

    def moved(x, u, time):
        Phi, Gamma = held_step(A, B, time)
        return Phi @ x + Gamma @ u

    for _ in range(chains):
        rule, time, bound = proof.rule(claim.decay), 0.0, np.inf
        x, old = random.normal(size=len(A)), np.zeros(len(K))
        for _ in range(length):
            known = rule.measure(time, x if C is None else C @ x)
            new, fallback = -K @ (x if C is None else rule.estimate), rule.choose(0.0)
            whole = rule.promise(x).value
            found.at_samples = max(found.at_samples, whole / bound)
            allowed = known * 10 ** random.uniform(-0.1, 3)
            interval, promise = rule.choose(allowed), rule.promise(x)
            acts, end = claim.max_delay * share(), interval
            if claim.max_delay and random.random() < 0.4:
                end = claim.max_delay + (interval - claim.max_delay) * share()
            switched = moved(x, old, acts)
            for t in (acts * random.random(), acts, end * random.random(), end):
                x_t = moved(x, old, t) if t < acts else moved(switched, new, t - acts)
                ceiling = promise.value * np.exp(-promise.epsilon * t)
                found.between = max(found.between, x_t @ claim.P @ x_t / ceiling)
            # With an observer the true W may exceed what the sensor knows, and then it must fall.
            start = whole if interval == fallback else allowed if C is None else max(allowed, whole)
            bound = start * np.exp(-min(promise.epsilon, claim.decay) * end)
            x, old, time = x_t, new, time + end
            found.intervals += 1
            found.long += interval > fallback
    return found
