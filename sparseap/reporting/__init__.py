"""The report: its verdict, its charts and its HTML."""
