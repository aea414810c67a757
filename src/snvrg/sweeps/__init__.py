"""Many runs: their jobs, their tuning, and how they ended."""
