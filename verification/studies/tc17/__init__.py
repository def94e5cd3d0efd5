"""ERIGrid test case 17: its metrics and its report."""
