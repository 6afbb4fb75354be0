"""`make docs`: the pages in docs/ as a site, with the README, the notebook and the reference."""
