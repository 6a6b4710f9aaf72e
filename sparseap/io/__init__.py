"""The Parquet store, and readers and writers of the user's files."""
