"""Limits on input. Each lies well above real use; docs/input.md lists them."""

SCENARIO_BYTES = 4_000_000
TRAFFIC_FILE_BYTES = 200_000_000
SHEET_BYTES = 50_000_000
SHEET_ROWS = 1_000_000
SHEET_CELLS = 10_000_000
FMU_BYTES = 1_000_000_000  # unpacked
FMU_DESCRIPTION_BYTES = 50_000_000
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 60
EXPRESSION_NODES = 20_000
SIGNALS = 100  # states, inputs, outputs or disturbances of one plant or controller
NEIGHBOURS = 100  # of one agent, where the integrator has to hold the sample of each
LOOPS = 100_000
EVENTS = 20_000_000  # packets, checks and noise steps in one run; max_events raises it
SECONDS = 1_000_000  # a few such times still add up to a 64-bit count of picoseconds
SIGNAL_JUMPS = 200_000
