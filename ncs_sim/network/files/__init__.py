"""Background traffic from users' own CAN files: databases and logs."""
