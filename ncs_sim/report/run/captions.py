"""The figures that a saved run can have. Naming them must not cost the import of matplotlib."""

CAPTIONS = {
    "overview": "The run at a glance: states, an input, the sampling intervals and the load.",
    "states": "The states of each loop.",
    "inputs": "The inputs that act on each plant.",
    "intervals": "The time from each sample to the next.",
    "lyapunov": "The Lyapunov function V against the bound that its certificate gives.",
    "load": "The channel's load, and the packets that wait at their senders.",
    "timeline": "Who waits and who sends.",
    "topology": "The network, with the load of each direction of each link.",
}
