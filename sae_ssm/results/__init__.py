"""From a solved model to the tables that people publish."""
