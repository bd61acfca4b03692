"""Reports of several layers, built from a scheme that describes one."""
