import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network.rig import MS, US, Loop, flows_of, open_channel, run, starts

from ncs_sim.core.clock import Clock, to_ticks
from ncs_sim.network.reservation import BookingPlan, Reservations

KINDS = ["can", "fifo", "tdma"]


def booking(kind):
    return {"kind": kind, "bit_rate": 125e3, "reservation": True}


def booked_run(kind, loops, traffic=(), duration=1.0):
    clock, channel = open_channel(booking(kind), traffic, duration, flows_of(loops))
    for loop in loops:
        loop.start(clock, channel)
    clock.run(until=to_ticks(duration))
    return channel.bookings(), channel.records().logs[0]


@settings(max_examples=100)
@given(st.lists(st.integers(0, 90), min_size=1, max_size=6), st.lists(st.integers(0, 90)))
def test_bookings_are_those_of_a_plain_search(offsets, intervals):
    clock, held, missed = Clock(), {}, 0
    slots = Reservations(
        clock, BookingPlan.back_to_back({str(n): 10 - n for n in range(len(offsets))})
    )
    for owner, offset in enumerate(offsets):
        start = next(t for t in range(0, 999, 10) if t >= offset and t not in held)
        assert slots.first(str(owner), offset) == start
        held[start] = str(owner)
    for interval in intervals:
        if now := min(held):
            clock.run(until=now)
        free = [time for time in range(now + 10, now + 999, 10) if time not in held]
        start = max((time for time in free if time <= now + interval), default=free[0])
        missed += start > now + interval
        held[start] = held.pop(now)
        assert slots.book(held[start], now + interval) == start
    assert sum(slots.missed.values()) == missed


@given(st.integers(1, 8), st.integers(0, 5), st.randoms(use_true_random=True))
def test_n_loops_take_at_most_n_of_the_slots_in_a_shortest_interval(loops, spare, luck):
    clock, gap, samples = Clock(), loops + spare, []
    slots = Reservations(clock, BookingPlan.back_to_back(dict.fromkeys(map(str, range(loops)), 1)))
    held = {slots.first(str(n), luck.randint(1, 30)): str(n) for n in range(loops)}
    for _ in range(300):
        clock.run(until=min(held))
        samples.append(clock.now)
        owner = held.pop(clock.now)
        held[slots.book(owner, clock.now + gap + luck.choice((0, luck.randint(0, gap))))] = owner
    assert not any(slots.missed.values())
    assert min(b - a for a, b in zip(samples, samples[loops:], strict=False)) >= gap


@pytest.mark.parametrize("kind", KINDS)
def test_exchanges_of_any_size_never_wait_and_traffic_uses_the_gaps(kind):
    shapes = [((8, 4), 0), ((2, 1), 300 * US), ((20, 4), 0), ((4,), 0)]

    def loops():
        return [
            Loop(f"{n}", 80 * MS, slack=50 * MS, sizes=sizes, turnaround=pause, reserved=True)
            for n, (sizes, pause) in enumerate(shapes * 3)
        ]

    crowd = loops()
    slots, log = booked_run(kind, crowd, [{"kind": "saturated", "id": 0}])
    assert not any(slots.missed.values())
    for loop, alone in zip(crowd, loops(), strict=True):
        run({"kind": "fifo" if kind == "tdma" else kind, "bit_rate": 125e3}, (), 0.01, [alone])
        assert set(loop.delays) == {alone.delays[0]}
        assert all(time % slots.grid.period == 0 for time in loop.samples)
    free_slots = to_ticks(1.0) // slots.grid.period - sum(len(loop.samples) for loop in crowd)
    assert log.owner_summary("t0")["delivered"] >= free_slots - 1 > 100


def test_traffic_starts_only_if_it_ends_before_the_next_booking():
    def frames(offset):
        loops = [Loop("a", 2000 * MS, offset=1840 * US, reserved=True)]
        return starts(booked_run("can", loops, [{"period": 9, "offset": offset}])[1])

    assert frames("760 us") == [("t0", 760), ("a/sensor", 1840), ("a/control", 2920)]
    assert frames("761 us") == [("a/sensor", 1840), ("a/control", 2920), ("t0", 3680)]


@pytest.mark.parametrize("kind", KINDS)
def test_overbooking_is_counted_and_starves_nobody(kind):
    slot = (1840 if kind == "can" else 768) * US
    for count in (10, 11):
        loops = [Loop(f"{n}", 10 * slot, reserved=True) for n in range(count)]
        slots, _ = booked_run(kind, loops, duration=0.2)
        for loop in loops:
            assert loop.samples[:5] == [loop.samples[0] + n * count * slot for n in range(5)]
            assert slots.missed[loop.name] == (len(loop.samples) if count > 10 else 0)
