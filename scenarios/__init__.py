"""One wiring script per study, with its settings and its shipped TOML files.

Each seam has a type:

- A simulator's settings are a dataclass beside it, such as `DsoSetup`. Plain data from a socket is turned into that.
- Inboxes and outboxes are in `simulators/ict/mail.py`, and the kinds of message in `controllers/messages.py`.
- What a run file says of the scenario is `Facts`, in `formats/runfile/facts.py`.
- Metrics, each with its label, are in `verification/studies/NAME/metrics.py`.
"""
