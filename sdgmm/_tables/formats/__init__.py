"""From a file's bytes to its cells, or straight to its numbers."""
