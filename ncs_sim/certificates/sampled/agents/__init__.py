"""Linear agents on a graph that sample together: stability, or else agreement."""
