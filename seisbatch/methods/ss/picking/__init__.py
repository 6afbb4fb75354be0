"""The three pickers of single records."""
