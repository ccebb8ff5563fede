"""The plant's process. It sleeps until an input arrives, so an idle loop costs nothing."""

from ncs_sim.engine.loop import Process, RunningLoop
from ncs_sim.integrators.motion import Stop


def plant(loop: RunningLoop) -> Process:
    """A command is (stamp, the controller's count of commands, values); no values mean a loss."""
    clock, motion, record, receive = loop.clock, loop.motion, loop.record, loop.commands.get
    model = loop.program.model
    size, continuous = len(model.plant.inputs), model.acts_continuously
    keeps_measurement = model.holds_measurement and not continuous
    held_stamp, held_number = -1, 0
    while True:
        stamp, number, values = yield receive()
        if record.stop or (stamp < held_stamp if values is None else number < held_number):
            continue
        now = clock._now
        try:
            motion.advance(now)
        except Stop as stop:
            loop.halt(stop)
            continue
        if values is None:
            motion.hold((0.0,) * size + motion.commands[size:])
        else:
            held_stamp, held_number = stamp, number
            motion.hold(values + motion.commands[size:] if keeps_measurement else values)
            record.acted(stamp, now)
            if loop.sensor.awaits_acknowledgement:
                loop.sensor.acknowledge(stamp)
        if continuous:
            motion.connect(values is not None)
        if loop.on_change:
            loop.on_change()
