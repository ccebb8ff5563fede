"""Products of Φ equal the engine's runs, and the cells' bounds hold between their corners."""

import numpy as np
import pytest
from builders import run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sampled_rig import Intervals, Scripted, sampled_loop
from scipy.integrate import quad_vec
from scipy.linalg import expm, null_space

from ncs_sim.certificates.sampled.check import largest_gains, unit_corners
from ncs_sim.certificates.sampled.exponentials import gramian
from ncs_sim.certificates.sampled.modes import jump_system
from ncs_sim.certificates.sampled.steps import Fate, StepMatrices

H, COUNT = 0.1, 9
CONTROLLERS = ("static", "continuous", "discrete", "pid", "pid-with-period", "pi", "pd")
TIMINGS = {  # intervals, delays, arrivals on the route "both", dead time
    "none": (H, 0.0, 0.0, 0.0),
    "short": (H, (0.03, 0.09), (0.0, 0.03), 0.0),
    "a-whole-period": (H, H, 0.04, 0.0),
    "long": (H, (0.22, 0.28), (0.15, 0.21), 0.0),
    "straddling": (H, (0.17, 0.24), (0.15, 0.17), 0.0),
    "from-a-whole-period": (H, (0.2, 0.25), (0.16, 0.2), 0.0),
    "dead-time": (H, (0.01, 0.05), (0.0, 0.01), 0.27),
    "varying-intervals": ((0.06, 0.2), (0.02, 0.04), (0.0, 0.02), 0.01),
}


def random_loop(random, kind, route, on_loss, dead_time):
    inputs, outputs = (1, 1) if kind.startswith("p") else (2, 2)
    C = random.normal(size=(outputs, 3))
    # With y = 0 at first, a PID's first sample is like any other.
    plant = {"A": random.normal(size=(3, 3)), "B": random.normal(size=(3, inputs)), "C": C}
    plant |= {"x0": null_space(C)[:, 0], "input_delay": dead_time}
    if random.random() < 0.5:
        plant["D"] = random.normal(size=(outputs, inputs)) / 3
    matrices = {key: random.normal(size=(2, 2)) for key in "ABCD"}
    pid = {"kind": "pid", "K": 1.3, "Ti": 0.4, "Td": 0.2, "N": 4}
    controller = {
        "static": {"D": matrices["D"]},
        "continuous": matrices,
        "discrete": {**matrices, "discrete": True},
        "pid": pid,
        "pid-with-period": {**pid, "period": 0.07},
        "pi": {**pid, "Td": 0},
        "pd": {**pid, "Ti": None},
    }[kind]
    loop = {"plant": plant, "controller": controller, "route": route, "on_loss": on_loss}
    if outputs > 1 and random.random() < 0.5:
        loop["sensor"] = {"protocol": "round-robin"}
    return loop


def play(random, loop, fates):
    """x at the end, as a product of Φ at random parameters; and the times that they stand for."""
    steps, since_last = StepMatrices(loop), loop.intervals.low
    window, conditions = steps.windows[0], loop.feedbacks[0].conditions
    z, intervals, delays, arrivals = np.eye(steps.size), [], [], []
    for turn, fate in enumerate(fates):
        events = steps.events(0, fate)
        event = events[random.integers(len(events))]._replace(since_last=since_last)
        point = random.uniform(0.01, 0.99, 3)
        z = steps.matrix(loop.intervals, [event], turn).at(point[None])[0] @ z
        intervals.append(loop.intervals.at(point[0]))
        delays.append(window.start + event.actuation.at(point[1]) - loop.input_delay)
        arrivals.append(conditions.arrivals.at(point[2]))
        since_last = intervals[-1] + since_last * (fate is Fate.SAMPLE_LOST)
    # The first steps' actuations belong to samples before the first.
    delays = [*delays[window.queue :], *[conditions.delays.high] * window.queue]
    return z, window, intervals, delays, arrivals


@pytest.mark.parametrize("timing", TIMINGS)
@settings(max_examples=14, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(CONTROLLERS),
    route=st.sampled_from(["both", "sensor", "actuator"]),
    on_loss=st.sampled_from(["hold", "zero"]),
)
def test_products_of_the_matrices_equal_runs(timing, seed, kind, route, on_loss):
    random = np.random.default_rng(seed)
    intervals, delays, arrivals, dead_time = TIMINGS[timing]
    arrivals = {"both": arrivals, "sensor": delays, "actuator": 0.0}[route]
    if (kind, route) == ("continuous", "sensor") or (timing, route) == ("long", "both"):
        on_loss = "hold"  # the others are refused
    table = random_loop(random, kind, route, on_loss, dead_time)
    loop = sampled_loop(table, intervals, delays, arrivals, loss=0.2)
    possible = {"both": list(Fate), "sensor": list(Fate)[:2], "actuator": list(Fate)[::2]}[route]
    fates = [Fate.ACTS, *(possible[k] for k in random.integers(len(possible), size=COUNT - 1))]
    product, window, intervals, delays, arrivals = play(random, loop, fates)

    samples, commands = [], []
    for fate, delay, arrival in zip(fates, delays, arrivals, strict=True):
        lost = fate is Fate.SAMPLE_LOST
        # A loss is noticed when the packet would have arrived.
        at_actuator = route == "sensor" or (lost and on_loss == "zero")
        arrival = delay if at_actuator else min(arrival, delay)
        samples.append((arrival, lost))
        if not lost:
            commands.append((delay - arrival, fate is Fate.COMMAND_LOST))
    network = Scripted(samples=tuple(samples), commands=tuple(commands))
    duration = sum(intervals) - window.sampling
    result = run(table, duration, network=network, trigger=Intervals(intervals))

    x0 = expm(-np.array(table["plant"]["A"]) * window.sampling) @ table["plant"]["x0"]
    assert result.metrics["final_state"][:3] == pytest.approx(product[:3, :3] @ x0, 1e-7, 1e-8)


@pytest.mark.parametrize("stiffness", [1.0, 1e6])
@pytest.mark.parametrize("timing", ["straddling", "varying-intervals"])
def test_no_matrix_is_further_from_its_cell_than_the_bound(timing, stiffness):
    random = np.random.default_rng(3)
    table = random_loop(random, "continuous", "both", "hold", 0.0)
    table["plant"]["A"] = table["plant"]["A"] * 8 - np.diag([0, 0, stiffness])
    table["controller"]["A"] = table["controller"]["A"] * 8 - np.diag([0, stiffness])
    worst = 0.0
    for piece in jump_system(sampled_loop(table, *TIMINGS[timing][:3])).branches[0].pieces:
        offsets, used = unit_corners(piece, 3), piece.parameters
        for _ in range(6):
            widths = 0.5 ** random.integers(0, 4, 3)
            cell = widths * random.integers(0, 1 / widths)
            shares = random.uniform(size=(20, 1, 3))
            weights = np.where(offsets, shares, 1 - shares)[..., used].prod(axis=2)
            chords = np.tensordot(weights, piece.at(cell + offsets * widths), 1)
            distance = largest_gains(piece.at(cell + shares[:, 0] * widths) - chords).max()
            worst = max(worst, distance / piece.bends(cell[None], widths).sum())
    assert 0.2 < worst <= 1


def test_the_gramian_of_a_stiff_matrix_is_its_integral():
    M, weight = np.array([[-1e5, 2e5], [0.5, 1.0]]), np.array([[2.0, 1.0], [1.0, 3.0]])
    integral = quad_vec(
        lambda t: expm(M.T * t) @ weight @ expm(M * t), 0, 0.3, points=[1e-4, 1e-3]
    )[0]
    assert gramian(M, weight, 0.3) == pytest.approx(integral, rel=1e-6)
