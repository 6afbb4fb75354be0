"""The physics that links a precursor's time to the depth of its reflector."""
