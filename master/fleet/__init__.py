"""Finding the workers, talking to them, and deciding whom to wait for."""
