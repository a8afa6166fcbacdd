"""Worker processes. `process` shares out the patients, and `attendance` looks after one."""
