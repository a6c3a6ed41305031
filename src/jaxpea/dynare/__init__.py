"""Read Dynare .mod files. Nothing in a file is ever run as Python or by a shell."""
