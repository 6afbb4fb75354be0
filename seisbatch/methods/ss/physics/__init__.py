"""Between a precursor's time and the depth of its reflector."""
