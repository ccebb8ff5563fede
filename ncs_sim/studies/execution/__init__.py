"""Where a study's runs take place: pools, a cluster, and the journal."""
