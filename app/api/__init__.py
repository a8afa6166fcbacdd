"""REST and WebSocket. `application` assembles them; each other module is one group of routes."""
