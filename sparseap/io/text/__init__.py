"""Text files as people save them: from bytes to lines, and from lines to fields."""
