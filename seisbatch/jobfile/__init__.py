"""Job files and site profiles: their keys, and reading and checking them."""
