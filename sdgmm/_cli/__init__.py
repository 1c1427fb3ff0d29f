"""The command line. `main.py` chooses one of the modules in `commands/`."""
