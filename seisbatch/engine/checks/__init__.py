"""Commands that check a site or an archive."""
