"""General algorithms that know no physiology."""
