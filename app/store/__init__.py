"""All that knows Redis, and the archive behind it. `keys` is the map of what is stored."""
