"""Find reflectors in stacks of records.

The records pass through `traces`, `stack`, `peaks` and `measure`, and last through `judge`.
"""
