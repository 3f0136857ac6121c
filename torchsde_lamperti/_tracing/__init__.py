"""What can be proved about f and g from the tensor operations that they run. It knows nothing of SDEs or solvers."""
