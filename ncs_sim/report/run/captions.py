"""The figures that a saved run can have. Naming them must not cost the import of matplotlib."""

# The first that a run has is the main figure of its report.
CAPTIONS = {
    "disagreement": "How far the agents are from agreeing.",
    "overview": "The run at a glance: states, an input, the sampling intervals and the load.",
    "amplification": "How much a disturbance grows from each agent of a chain to the next.",
    "states": "The states of each loop.",
    "inputs": "The inputs that act on each plant.",
    "signals": "What the loops' controllers recorded.",
    "intervals": "The time from each sample to the next.",
    "lyapunov": "The Lyapunov function V against the bound that its certificate gives.",
    "load": "The channel's load, and the packets that wait at their senders.",
    "timeline": "Who waits and who sends.",
    "topology": "The network, with the load of each direction of each link.",
    "energy": "What each radio station spends its energy on, and how long its battery lasts.",
}
FROM_THE_SUMMARY = ("amplification", "topology", "energy")
