"""Philips IntelliVue monitors, by the Data Export protocol over UDP or a serial line.

From the wire upwards: `framing`, `association` and `messages` know the bytes; `decoder` turns
messages into samples; `session` holds the conversation. None of them does I/O: `link` does.
`capture` reads and writes saved traffic, and `simulator` plays the monitor's part.

Layouts and codes follow Philips' Data Export Interface Programming Guide (4535 642 59271).
"""
