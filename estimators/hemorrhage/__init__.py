"""Bleeding rate, haematocrit and cardiac output, from mean arterial pressure and fluid given."""
