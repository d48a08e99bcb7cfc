"""Climate indices and events, and the text tables in which they are published."""
