"""The tables, figures and maps of an SS job."""
