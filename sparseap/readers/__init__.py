"""Every kind of input: from formats to tables, and from tables to edges or points."""
