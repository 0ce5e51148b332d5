"""The pp-dlmp command. Each command is a module, imported only once it is chosen."""
