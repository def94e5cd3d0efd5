"""The ICT simulator: links, faults, the rounds in which messages are handed over, and their log."""
