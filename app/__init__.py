"""The service. Its public interface is the `bedside` command and the HTTP API, not these modules."""
