"""Commands: arguments in, tables and files out."""
