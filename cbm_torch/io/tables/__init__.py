"""Tables of text: how one is written, what its columns mean, and the parser of its rows."""
