"""What a command prints, writes and draws."""
