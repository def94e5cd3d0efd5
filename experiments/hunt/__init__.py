"""The hunt: a search for faults under which a requirement fails. docs/hunt.md describes it."""
