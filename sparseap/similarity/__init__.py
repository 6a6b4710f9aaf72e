"""From points to their nearest neighbours."""
