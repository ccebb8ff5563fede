"""`tradeoff`: cost against load, as one curve for each trigger."""
