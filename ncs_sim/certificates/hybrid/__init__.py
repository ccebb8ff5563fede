"""The family of proofs of Hertneck and Allgöwer, on a hybrid model of the loop."""
