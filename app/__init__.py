"""The service. Its public interface is the `bedside` command and the API, not these modules."""
