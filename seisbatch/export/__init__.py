"""Results in other programs' formats: one writer per format."""
