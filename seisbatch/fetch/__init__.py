"""Download what a job needs from an FDSN data centre, as files that `ingest` takes."""
