"""One module for each command. Its function `command` parses, calls the API and renders."""
