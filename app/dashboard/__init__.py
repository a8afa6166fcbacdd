"""The dashboard: static files that use the public REST and WebSocket routes, and nothing else."""
