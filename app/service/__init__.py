"""Running the service: the API in this process, and its Redis server and workers as children."""
