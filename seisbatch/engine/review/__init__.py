"""Review by eye: the pages, the stored verdicts that overrule the picker, and blind audits."""
