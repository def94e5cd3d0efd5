"""The time of each row: its date, its time of day, its zone, and the interval that it stands for."""
