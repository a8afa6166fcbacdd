"""Neuromuscular blockade from atracurium or rocuronium (Lemos, Rocha, Mendonça and Silva)."""
