"""An isochromat Bloch reference that shares no code with the graph."""
