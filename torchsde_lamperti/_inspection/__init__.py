"""Finding out, once per solve, what kind of model we were given."""
