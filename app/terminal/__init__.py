"""What the commands show in a terminal: tables, JSON, progress and the live view."""
