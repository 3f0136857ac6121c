"""`compare` and its result. They sit on top of the solvers, which never import them."""
