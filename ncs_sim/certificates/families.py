"""Every family of proofs, by the name that its stored form carries."""

from ncs_sim.certificates.clocked.family import FAMILY as CLOCKED
from ncs_sim.certificates.family import Family
from ncs_sim.certificates.hybrid.family import FAMILY as HYBRID
from ncs_sim.certificates.sampled.family import FAMILY as SAMPLED
from ncs_sim.certificates.sampled.triggered.family import FAMILY as SAMPLED_STC

FAMILIES: dict[str, Family] = {
    family.name: family for family in (HYBRID, CLOCKED, SAMPLED, SAMPLED_STC)
}
