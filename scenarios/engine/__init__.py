"""From a scenario's name to its run file: loading, checking, the bench and the runner."""
