"""PowerMax: its metrics and its report."""
