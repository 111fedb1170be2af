"""One module for each command: read files, call the library, write files."""
