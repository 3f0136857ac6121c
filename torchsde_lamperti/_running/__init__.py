"""Many steps: the time grid, the noise and the eager, compiled, adaptive and adjoint runs."""
