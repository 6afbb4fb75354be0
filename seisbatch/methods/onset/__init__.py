"""Grade and pick a short-period phase: PcP and PKiKP after Yuan and Zhang, or any other."""
