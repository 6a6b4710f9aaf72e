"""From points to edges."""
