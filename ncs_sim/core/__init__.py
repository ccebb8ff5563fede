"""Clock, units, settings, random streams, files and errors."""
