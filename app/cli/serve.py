"""`bedside serve`."""

from app.cli import service_options as options


def command(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    archive: options.Archive = None,
    workers: options.Workers = None,
    hl7_port: options.Hl7Port = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    config: options.Config = None,
) -> None:
    """Run the service: the API, the dashboard, the workers and, unless given one, Redis."""
    options.run_service(options.settings(**locals()))
