"""Files that are no plain text: workbooks, archives and Parquet."""
