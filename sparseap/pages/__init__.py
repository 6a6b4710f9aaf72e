"""A result for people to read: its verdict in words, its charts, and the HTML around them."""
