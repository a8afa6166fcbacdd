"""A ward of virtual patients, fed to the service as devices would feed it."""
