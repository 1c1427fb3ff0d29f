"""A command is a module with `configure(parser)` and `run(arguments)`, and a line in `main.COMMANDS`."""
