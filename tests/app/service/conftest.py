from tests.app.faults.rig import light_env  # noqa: F401
