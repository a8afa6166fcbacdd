"""How mean arterial pressure answers a vasoactive drug: sensitivity, lag, delay and baseline."""
