"""Square tables, which have a row and a column for each point."""
