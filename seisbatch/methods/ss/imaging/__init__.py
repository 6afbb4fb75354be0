"""From records to reflectors: `traces`, then `stack`, `peaks` and `measure`, and last `judge`."""
