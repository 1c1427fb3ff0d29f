"""What an owner sends, a worker answers and the analyst accepts. A round knows nothing of statistics."""
