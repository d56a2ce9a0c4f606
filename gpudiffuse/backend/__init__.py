"""Array namespaces, the choice of engine, and the launchers of compiled kernels."""
