"""Live devices joined to the service: monitors, the HL7 listener, and the spool between them."""
