"""Population priors, and fitting them to a cohort."""
