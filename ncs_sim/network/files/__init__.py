"""Background traffic from users' own CAN files: DBC databases and logs."""
