"""Reports of a `Tracker`, each of which names the earlier report that it builds on."""
