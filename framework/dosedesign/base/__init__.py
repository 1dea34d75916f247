"""What knows nothing of trials: errors, checked records, files, numerical methods and workers."""
