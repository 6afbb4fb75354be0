"""What the methods' networks share: layers, and weights on disk."""
