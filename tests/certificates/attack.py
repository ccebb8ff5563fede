"""Random certified intervals on the true equations, integrated apart from the engine.

Many short chains of intervals run side by side. Each starts anywhere in the proved start set, and
meets the worst delays, early samples, and bounds C that tempt the rule into its longest sets.
"""

import operator
from types import SimpleNamespace

import numpy as np

STEPS = 20
FUNCTIONS = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "min": np.minimum,
    "max": np.maximum,
    "atan": np.arctan,
}


def evaluate(tree, values):
    if isinstance(tree, tuple):
        function = FUNCTIONS.get(tree[0]) or getattr(np, tree[0])
        return function(*(evaluate(operand, values) for operand in tree[1:]))
    return values[tree] if isinstance(tree, str) else tree


def attack(loop, proof, chains, seed=0, length=5):
    """How many intervals ran, how many were long, and the worst ratio to each of three bounds."""
    claim, random = proof.claim, np.random.default_rng(seed)
    centre, size = np.array(claim.equilibrium)[:, None], len(claim.P)
    first_own = size - loop.controller_states
    staged = proof.blind and loop.controller_states and not proof.discrete
    parameters = {f"p{k}": random.choice(ends, chains) for k, ends in enumerate(loop.parameters)}

    def rates(x, for_plant, for_controller, w):
        known = parameters | {f"x{k}": row for k, row in enumerate(x)}
        known |= {f"w{k}": row for k, row in enumerate(w)}
        plant, own = (
            known | {f"h{k}": row for k, row in enumerate(held)}
            for held in (for_plant, for_controller)
        )
        rows = [evaluate(rate, plant) for rate in loop.rates[:first_own]]
        rows += [evaluate(rate, own) for rate in loop.rates[first_own:]]
        return np.array([row + np.zeros(chains) for row in rows])

    def lyapunov(x):
        return np.sum((x - centre) * (claim.P @ (x - centre)), axis=0)

    def share():
        return np.choose(random.integers(4, size=chains), [0, 1, 1, random.random(chains)])

    x = random.normal(size=(size, chains))
    x /= np.sqrt(np.sum(x * (proof.entrance.forms[-1] @ x), axis=0))
    reach = (
        0.999 * claim.c_max**0.5 * np.minimum(1, random.uniform(0, 2, chains))
        if claim.c_max
        else 10 ** random.uniform(-1, 1.3, chains)
    )
    x, held = centre + x * reach, centre + np.zeros((size, chains))
    rules = [proof.rule(claim.decay) for _ in range(chains)]
    found = SimpleNamespace(intervals=0, long=0, between=0.0, at_samples=0.0, memory=0.0)
    bound = target = None
    # The sample before the first lies anywhere between the equilibrium and the state.
    held += (x - centre) * share()
    for rule, state in zip(rules, held.T.tolist(), strict=True):
        _choose(rule, proof, state, [], random)
    for step in range(length + 1):
        chosen = [
            _choose(rule, proof, state, old[first_own:] if staged else [], random)
            for rule, state, old in zip(rules, x.T.tolist(), held.T.tolist(), strict=True)
        ]
        now, C, interval, is_long, theta, value, epsilon, level = np.array(chosen).T
        assert not np.isnan(level).any(), "the state has left the region"
        if bound is not None:
            found.at_samples = max(found.at_samples, (now / bound).max())
            found.memory = max(found.memory, (now / target).max())
        if step == length:
            break
        acts = claim.max_delay * share()
        arrives = acts * share() if staged else acts
        wait = np.where(random.random(chains) < 0.6, 1, np.maximum(share(), 1e-3))
        ends = acts + (interval - acts) * wait
        strength = (random.random(chains) < 0.5) * (claim.disturbance_bound or 0.0)
        if claim.c_max is None:
            strength = (random.random(chains) < 0.5) * np.sqrt(value / interval) / (theta + 1e-9)
            strength *= 10 ** random.uniform(-1.5, 0.5, chains)
        calm = np.zeros((loop.disturbances, chains))
        new, bound = x.copy(), value
        for phase, span in enumerate((arrives, acts - arrives, ends - acts)):
            if phase == 1 and staged:
                new[first_own:] = x[first_own:]  # the controller reads its own state on arrival
            acting, dt = (
                (new if phase == 2 else held, new if phase or proof.discrete else held),
                span / STEPS,
            )
            for _ in range(STEPS if span.any() else 0):
                # The disturbance pushes V up as hard as it can.
                pull, quiet = claim.P @ (x - centre), rates(x, *acting, calm)
                w = np.reshape(
                    [
                        np.sum(pull * (rates(x, *acting, calm + unit[:, None]) - quiet), axis=0)
                        for unit in np.eye(len(calm))
                    ],
                    calm.shape,
                )
                w = w / (np.linalg.norm(w, axis=0) + 1e-300) * strength
                slopes = [rates(x, *acting, w)]
                for part in (0.5, 0.5, 1.0):
                    slopes.append(rates(x + part * dt * slopes[-1], *acting, w))
                x = x + dt * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
                inflow = theta**2 * np.sum(w * w, axis=0) * -np.expm1(-epsilon * dt) / epsilon
                bound = np.exp(-epsilon * dt) * bound + inflow
                ratios = lyapunov(x) / np.minimum(bound, level)
                found.between = max(found.between, ratios[span > 0].max())
        # A long interval must end under the memory's bound, unless an unbounded w has pushed it.
        binds = (is_long > 0) & ((strength == 0) | (claim.c_max is not None))
        rest = claim.c_w or 0.0
        target = np.where(binds, rest + np.exp(-claim.decay * ends) * (C - rest), np.inf)
        held = new
        found.intervals += chains
        found.long += int(is_long.sum())
    return found


def _choose(rule, proof, state, answered_from, random):
    claim = proof.claim
    value, fallback = rule.measure(0.0, state), rule.choose(0.0)
    C = min(max(value * 10 ** random.uniform(-0.1, 2.2), claim.c_w or 0.0), claim.c_max or np.inf)
    interval = rule.choose(C)
    promise = rule.promise([*state, *answered_from])
    # The audit uses the largest θ of all sets; here each set must keep its own.
    theta = next(
        entry.theta
        for entry in proof.sets
        if (entry.interval, entry.level or np.inf) == (interval, promise.level)
        or np.isnan(promise.level)
    )
    return value or promise.value, C, interval, interval > fallback, theta, *promise
