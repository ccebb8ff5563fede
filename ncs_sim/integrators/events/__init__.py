"""Finding the instant at which an event rule fires along a plant's trajectory."""
