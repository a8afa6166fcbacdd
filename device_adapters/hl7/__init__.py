"""HL7 version 2 from monitors, gateways and pumps (IHE PCD-01 and PCD-10). Nothing here does I/O.

`mllp` finds messages in a stream, `message` splits them, `observations` and `pumps` turn them into
samples, `beds` says where they belong, and `acknowledgement` answers.
"""
