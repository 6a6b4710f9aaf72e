"""From what the messages decided to a valid clustering, a better one, and a proof."""
