"""Arrays and tables in, frozen results out. Nothing here reads a file or draws."""
