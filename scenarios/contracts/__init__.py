"""The shipped contracts and tenders."""
