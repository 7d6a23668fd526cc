"""Files: a module for each format that `read_graph` knows, and our own saved objects."""
