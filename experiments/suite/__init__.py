"""The standard fault suite: its cases, running them on the user's set-up, and its report."""
