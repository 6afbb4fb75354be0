"""The dense picker: one pass over the whole trace gives every peak a probability."""
