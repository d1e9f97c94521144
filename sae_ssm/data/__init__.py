"""From a user's table to labelled arrays."""
