"""What can be proved of a whole system before it runs."""
