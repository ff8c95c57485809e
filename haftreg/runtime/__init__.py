"""Long work: threads, progress bars, random generators and parallel tasks."""
