"""The stored form of the paper's family."""

from ncs_sim.certificates import stored
from ncs_sim.certificates.family import Data
from ncs_sim.certificates.hybrid.parameters import Parameters
from ncs_sim.certificates.hybrid.timing import ParameterSet
from ncs_sim.certificates.settings import MAX_LEVELS


def encode(proof: Parameters) -> Data:
    numbers = ("theta", "decay", "max_delay", "c_w", "c_max", "disturbance_bound")
    return {
        "method": proof.method,
        "P": proof.P.tolist(),
        **{key: getattr(proof, key) for key in numbers},
        "fallback": proof.cap,
        "loop": stored.encode_equations(proof.model),
        "sets": [
            {**entry.summary(), "multipliers": list(entry.multipliers)} for entry in proof.sets
        ],
    }


def decode(data: Data) -> Parameters:
    model = stored.decode_equations(stored.table(data, "loop"))
    sets = tuple(_set(entry, model.size) for entry in stored.tables(data, "sets"))
    stored.require(0 < len({entry.level for entry in sets}) <= MAX_LEVELS, "sets")
    stored.require(data["method"] in ("best", "paper"), "method")
    return Parameters(
        P=stored.form(data, "P", model.size),
        theta=stored.number(data, "theta"),
        method=str(data["method"]),
        sets=sets,
        decay=stored.number(data, "decay", 1e-300),
        model=model,
        c_w=stored.optional_number(data, "c_w"),
        c_max=stored.optional_number(data, "c_max"),
        disturbance_bound=stored.optional_number(data, "disturbance_bound"),
        max_delay=stored.number(data, "max_delay"),
        # Format 1 had no cap.
        cap=stored.optional_number(data, "fallback", 1e-300) if "fallback" in data else None,
    )


def _set(data: Data, size: int) -> ParameterSet:
    multipliers = stored.array(data, "multipliers", len(stored.items(data, "multipliers")))
    return ParameterSet(
        stored.optional_number(data, "level", 1e-300),
        stored.number(data, "epsilon", -1e150),
        stored.number(data, "gamma", 1e-150),
        stored.form(data, "N", size),
        tuple(multipliers.tolist()),
    )
