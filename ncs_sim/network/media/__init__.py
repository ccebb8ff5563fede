"""One medium a file: its settings, and how its stations get their turn."""
