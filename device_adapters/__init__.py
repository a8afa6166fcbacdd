"""Bytes and files to samples. Knows neither Redis nor the estimators."""
